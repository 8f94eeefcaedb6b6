import type { ElementType } from "../../db/index.js";

const FLOAT_MAX = 3.4028234663852886e38;
const FLOAT_MIN = 1.1754943508222875e-38;
const LONG_MIN = -0x80000000;

export const isReal = (type: ElementType): boolean => type === "double" || type === "float";

/** C defines a cast to an integer only for these. */
export const fitsLong = (value: number): boolean => value > LONG_MIN - 1 && value < -LONG_MIN;

/** Cuts toward zero. What does not fit becomes what an IOC on x86-64 makes of it. */
const toLong = (value: number): number => (fitsLong(value) ? value | 0 : LONG_MIN);

function toFloat(value: number): number {
  if (value === 0 || !Number.isFinite(value)) return value;
  return Math.sign(value) * Math.min(FLOAT_MAX, Math.max(FLOAT_MIN, Math.abs(value)));
}

/** An IOC's cast of a number to an element type: integers wrap, and floats are clamped. */
export function cast(value: number, type: ElementType): number {
  switch (type) {
    case "float":
      return toFloat(value);
    case "long":
      return toLong(value);
    case "short":
      return (toLong(value) << 16) >> 16;
    case "enum":
      return toLong(value) & 0xffff;
    case "char":
      return toLong(value) & 0xff;
    default:
      return value;
  }
}

export function setNumber(view: DataView, at: number, type: ElementType, value: number): void {
  if (type === "double") view.setFloat64(at, value);
  else if (type === "float") view.setFloat32(at, toFloat(value));
  else if (type === "long") view.setInt32(at, toLong(value));
  else if (type === "char") view.setUint8(at, toLong(value));
  else view.setUint16(at, toLong(value));
}

export function getNumber(view: DataView, at: number, type: ElementType): number {
  if (type === "double") return view.getFloat64(at);
  if (type === "float") return view.getFloat32(at);
  if (type === "long") return view.getInt32(at);
  if (type === "char") return view.getUint8(at);
  return type === "short" ? view.getInt16(at) : view.getUint16(at);
}
