/** The largest magnitude that the controller reads. */
export const MAX_NUMBER = 2 ** 35 - 1;

const SIGNIFICANT_DIGITS = 14;
const MAX_DECIMALS = 20;
const DECIMAL = /^ *-?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)? *$/;
const HEXADECIMAL = /^ *\$([0-9A-Fa-f]{1,12}) *$/;

/** Plain decimal, since the controller would read the `e` of an exponent as its enable command. */
export function formatNumber(value: number, what = "the value"): string {
  if (typeof value !== "number" || !(Math.abs(value) <= MAX_NUMBER)) {
    throw new RangeError(`${what} must be a number within +-${MAX_NUMBER}, not ${value}`);
  }
  if (Number.isInteger(value)) return String(value);
  const wholeDigits = Math.floor(Math.log10(Math.abs(value))) + 1;
  const text = value.toFixed(Math.min(MAX_DECIMALS, SIGNIFICANT_DIGITS - wholeDigits)).replace(/\.?0*$/, "");
  return text === "-0" ? "0" : text;
}

/** NaN unless the whole value is a number as the controller writes them. */
export function parseNumber(value = ""): number {
  if (value.length > 40) return Number.NaN;
  const number = DECIMAL.test(value) ? Number(value) + 0 : Number.parseInt(HEXADECIMAL.exec(value)?.[1] ?? "", 16);
  return Number.isFinite(number) ? number : Number.NaN;
}
