import type { Quirk } from "../quirks.js";

const SIGNIFICANT_DIGITS = 12;
const MAX_DECIMALS = 20;

/** Plain decimal: no exponent, no trailing zeros, and no point in a whole number. */
export function formatNumber(value: number, quirks: ReadonlySet<Quirk>, decimals?: number): string {
  if (Number.isInteger(value)) return Math.abs(value) < 1e21 ? String(value) : BigInt(value).toString();
  const wholeDigits = Math.floor(Math.log10(Math.abs(value))) + 1;
  const places = decimals ?? Math.min(MAX_DECIMALS, Math.max(1, SIGNIFICANT_DIGITS - wholeDigits));
  const text = value.toFixed(places).replace(/\.?0+$/, "");
  if (text === "-0") return "0";
  return quirks.has("bareFractions") ? text.replace(/^(-?)0\./, "$1.") : text;
}

export const formatHex = (value: number): string => `$${Math.trunc(value).toString(16).toUpperCase()}`;
