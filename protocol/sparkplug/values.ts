/** Between a PV's value and metadata, and a metric's. */
import type { ElementType, FieldSpec, Pv, Value } from "../../db/index.js";
import { DataType, type Property, type WireMetric, type WireValue } from "./payload.js";

export const Quality = { BAD: 0, GOOD: 192, STALE: 500 } as const;

interface Packing {
  readonly datatype: number;
  readonly bytes: number;
  read(from: Buffer, at: number): number;
  write(to: Buffer, value: number, at: number): void;
}

// biome-ignore format: one row for each type
const INT32_PACKING: Packing = { datatype: DataType.Int32Array, bytes: 4, read: (b, at) => b.readInt32LE(at), write: (b, v, at) => b.writeInt32LE(v, at) };

// biome-ignore format: one row for each type
const PACKINGS: Readonly<Record<Exclude<ElementType, "string">, Packing>> = {
  char: { datatype: DataType.UInt8Array, bytes: 1, read: (b, at) => b.readUInt8(at), write: (b, v, at) => b.writeUInt8(v, at) },
  short: { datatype: DataType.Int16Array, bytes: 2, read: (b, at) => b.readInt16LE(at), write: (b, v, at) => b.writeInt16LE(v, at) },
  long: INT32_PACKING,
  enum: INT32_PACKING,
  float: { datatype: DataType.FloatArray, bytes: 4, read: (b, at) => b.readFloatLE(at), write: (b, v, at) => b.writeFloatLE(v, at) },
  double: { datatype: DataType.DoubleArray, bytes: 8, read: (b, at) => b.readDoubleLE(at), write: (b, v, at) => b.writeDoubleLE(v, at) },
};

const SCALAR_TYPES: Partial<Record<ElementType, number>> = {
  string: DataType.String,
  float: DataType.Float,
  double: DataType.Double,
};

export function datatypeOf({ type, elements, flag }: FieldSpec): number {
  if (elements !== undefined) return type === "string" ? DataType.StringArray : PACKINGS[type].datatype;
  return flag ? DataType.Boolean : (SCALAR_TYPES[type] ?? DataType.Int32);
}

function pack(type: ElementType, elements: readonly (number | string)[]): Buffer {
  if (type === "string") return Buffer.from(elements.map((text) => `${text}\0`).join(""));
  const { bytes, write } = PACKINGS[type];
  const packed = Buffer.alloc(elements.length * bytes);
  for (const [i, element] of elements.entries()) write(packed, Number(element), i * bytes);
  return packed;
}

function unpack(type: ElementType, packed: Buffer): Value | undefined {
  if (type === "string") {
    const texts = packed.toString().split("\0");
    return texts.pop() === "" ? texts : undefined;
  }
  const { bytes, read } = PACKINGS[type];
  if (packed.length % bytes !== 0) return undefined;
  return Array.from({ length: packed.length / bytes }, (_, i) => read(packed, i * bytes));
}

export const qualityOf = ({ alarm }: Pv): number =>
  alarm.severity !== "INVALID" ? Quality.GOOD : alarm.status === "COMM" ? Quality.STALE : Quality.BAD;

/** Not every host heeds `Quality`, so a reading that cannot be trusted is withheld as well. */
export const reportedValue = (pv: Pv): Value | null =>
  pv.spec.reading && pv.alarm.severity === "INVALID" ? null : pv.value;

export function wireValue({ type, flag }: FieldSpec, value: Value | null): WireValue {
  if (value === null) return { isNull: true };
  if (typeof value === "string") return { string: value };
  if (typeof value === "object") return { bytes: pack(type, value) };
  if (flag) return { boolean: value !== 0 };
  if (type === "double") return { double: value };
  if (type === "float") return { float: value };
  // A count that has outgrown 32 bits would wrap round to a plausible number.
  return value >= -(2 ** 31) && value < 2 ** 31 ? { int: value >>> 0 } : { isNull: true };
}

export type Properties = Readonly<Record<string, Property>>;

export const qualityProperty = (quality: number): Properties => ({ Quality: { type: DataType.Int32, int: quality } });

/** Under the names that Ignition gives a tag's properties, but for `labels`. */
export function describingProperties({ meta }: Pv, writable: boolean): Properties {
  const text = (string: string): Property => ({ type: DataType.String, string });
  const number = (double: number): Property => ({ type: DataType.Double, double });
  const range = meta.display ?? meta.control;
  return {
    readOnly: { type: DataType.Boolean, boolean: !writable },
    ...(meta.description && { documentation: text(meta.description) }),
    ...(meta.units && { engUnit: text(meta.units) }),
    ...(range && { engLow: number(range.low), engHigh: number(range.high) }),
    ...(meta.labels?.length && { labels: text(JSON.stringify(meta.labels)) }),
  };
}

export const propertySet = (properties: Properties): WireMetric["properties"] => ({
  keys: Object.keys(properties),
  values: Object.values(properties),
});

const VALUE_KEYS = ["int", "long", "float", "double", "boolean", "string", "bytes"] as const;
const SIGNED_BITS: Readonly<Record<number, number>> = { [DataType.Int8]: 8, [DataType.Int16]: 16 };
const UNSIGNED: ReadonlySet<unknown> = new Set([DataType.UInt8, DataType.UInt16, DataType.UInt32, DataType.UInt64]);

export interface Commanded {
  readonly value: unknown;
  readonly undecodable?: string;
}

const undecodable = (why: string): Commanded => ({ value: null, undecodable: why });

/** What a command's metric asks a PV with this spec to be. A missing value is never taken for 0 or false. */
export function commandedValue(metric: WireMetric, spec: FieldSpec | undefined): Commanded {
  const [key, ...others] = VALUE_KEYS.filter((name) => metric[name] !== undefined);
  if (key === undefined || others.length > 0 || metric.isNull) return undecodable("expected a metric with one value");
  const { int, long, bytes, datatype } = metric;
  if (int !== undefined) {
    const spareBits = 32 - (SIGNED_BITS[datatype ?? 0] ?? 32);
    return { value: UNSIGNED.has(datatype) ? int : (int << spareBits) >> spareBits };
  }
  if (long !== undefined && (!Number.isSafeInteger(long) || (long < 0 && UNSIGNED.has(datatype)))) {
    return undecodable("expected an integer below 2^53");
  }
  if (bytes === undefined) return { value: metric[key] };
  if (spec?.elements === undefined) return undecodable("expected a single value, got bytes");
  const expected = datatypeOf(spec);
  const value = (datatype ?? expected) === expected ? unpack(spec.type, Buffer.from(bytes)) : undefined;
  return value === undefined ? undecodable(`expected an array packed as datatype ${expected}`) : { value };
}
