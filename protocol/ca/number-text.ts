import type { ElementType } from "../../db/index.js";
import { isReal } from "./numbers.js";

const DEFAULT_PRECISION = 6;
const MAX_PLAIN_PRECISION = 8;
const MAX_PLAIN_MAGNITUDE = 1e7;
const POWERS_OF_TEN = Array.from({ length: MAX_PLAIN_PRECISION + 1 }, (_, exponent) => 10 ** exponent);

interface Style {
  /** From this magnitude up, the exponent form is used. */
  readonly exponentFrom: number;
  readonly maxPrecision: number;
  /** The exponent form is right-aligned in this many columns more than the precision. */
  readonly columns: number;
  readonly round: (value: number) => number;
}

const DOUBLE: Style = { exponentFrom: 1e16 + 2, maxPrecision: 17, columns: 7, round: (value) => value };
const FLOAT: Style = { exponentFrom: 1e8, maxPrecision: 12, columns: 6, round: Math.fround };

function exponentForm(value: number, precision: number, style: Style): string {
  const decimals = precision < 0 ? style.maxPrecision : Math.min(precision, style.maxPrecision);
  const finite = Number.isFinite(value);
  const special = Number.isNaN(value) ? "nan" : value < 0 ? "-inf" : "inf";
  const text = finite ? value.toExponential(decimals).replace(/(?<=e[+-])\d$/, "0$&") : special;
  return text.padStart(decimals + style.columns);
}

/** Halves go away from zero, and a small negative number keeps its sign: `-0.000`. */
function plainForm(value: number, precision: number, { round }: Style): string {
  const magnitude = Math.abs(value);
  const scale = POWERS_OF_TEN[precision] ?? 1;
  const truncated = Math.trunc(magnitude);
  const withGuardDigit = Math.trunc(round(round((magnitude - truncated) * scale) * 10));
  const fraction = Math.trunc((withGuardDigit + 5) / 10);
  const whole = `${value < 0 ? "-" : ""}${truncated + (fraction >= scale ? 1 : 0)}`;
  return precision === 0 ? whole : `${whole}.${String(fraction % scale).padStart(precision, "0")}`;
}

/** A number as an IOC writes it when a client asks for text. */
export function numberText(value: number, type: ElementType, precision = DEFAULT_PRECISION): string {
  if (!isReal(type)) return String(value);
  const style = type === "float" ? FLOAT : DOUBLE;
  const magnitude = Math.abs(value);
  if (precision < 0 || precision > MAX_PLAIN_PRECISION || magnitude >= style.exponentFrom) {
    return exponentForm(value, precision, style);
  }
  if (Number.isNaN(value)) return "nan";
  return magnitude > MAX_PLAIN_MAGNITUDE ? value.toFixed(Math.min(precision, 3)) : plainForm(value, precision, style);
}
