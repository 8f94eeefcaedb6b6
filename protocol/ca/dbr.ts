import type { ElementType } from "../../db/index.js";

/** In the order of their DBR codes. */
export const ELEMENTS = ["string", "short", "float", "enum", "char", "long", "double"] as const satisfies ElementType[];

/** A string element, with its NUL. */
export const STRING_BYTES = 40;

const ELEMENT_BYTES = { string: STRING_BYTES, short: 2, float: 4, enum: 2, char: 1, long: 4, double: 8 } as const;

/** What comes before the value. */
export type Family = "plain" | "status" | "time" | "graphic" | "control" | "acknowledge" | "acknowledged" | "class";

/** One of the 39 forms in which a client can ask for a value. */
export interface DbrType {
  readonly code: number;
  readonly family: Family;
  readonly element: ElementType;
  readonly elementBytes: number;
  readonly valueOffset: number;
}

/** The offset of the value, for each element type in turn. */
// biome-ignore format: a table
const VALUE_OFFSETS = [
  ["plain",   [0,  0,  0,  0,   0,  0,  0]],
  ["status",  [4,  4,  4,  4,   5,  4,  8]],
  ["time",    [12, 14, 12, 14,  15, 12, 16]],
  ["graphic", [4,  24, 40, 422, 19, 36, 64]],
  ["control", [4,  28, 48, 422, 21, 44, 80]],
] as const;

type Layout = readonly [family: Family, element: ElementType, valueOffset: number];

const LAYOUTS: readonly Layout[] = [
  ...VALUE_OFFSETS.flatMap(([family, offsets]) =>
    ELEMENTS.map((element, i): Layout => [family, element, offsets[i] ?? 0]),
  ),
  ["acknowledge", "enum", 0],
  ["acknowledge", "enum", 0],
  ["acknowledged", "string", 8],
  ["class", "string", 0],
];

/** By code. */
export const DBR_TYPES: readonly DbrType[] = LAYOUTS.map(([family, element, valueOffset], code) => ({
  code,
  family,
  element,
  elementBytes: ELEMENT_BYTES[element],
  valueOffset,
}));

export const DBR_PUT_ACKT = 35;

/** Before padding. */
export const payloadBytes = (type: DbrType, count: number): number => type.valueOffset + count * type.elementBytes;
