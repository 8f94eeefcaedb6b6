import protobuf from "protobufjs";

/**
 * The part of Sparkplug B's wire format that we use. The specification carries negative integers as two's complement
 * in unsigned fields; for 64 bits those are the bytes of a signed field, so `long` is declared as one.
 */
const SCHEMA = `
  syntax = "proto2";
  message Payload { optional uint64 timestamp = 1; repeated Metric metrics = 2; optional uint64 seq = 3; }
  message Metric {
    optional string name = 1; optional uint64 alias = 2; optional uint64 timestamp = 3; optional uint32 datatype = 4;
    optional bool isHistorical = 5; optional bool isNull = 7; optional Properties properties = 9;
    optional uint32 int = 10; optional int64 long = 11; optional float float = 12; optional double double = 13;
    optional bool boolean = 14; optional string string = 15; optional bytes bytes = 16;
  }
  message Properties { repeated string keys = 1; repeated Property values = 2; }
  message Property {
    optional uint32 type = 1; optional bool isNull = 2;
    optional uint32 int = 3; optional double double = 6; optional bool boolean = 7; optional string string = 8;
  }
`;

// biome-ignore format: one row for each family
export const DataType = {
  Int8: 1, Int16: 2, Int32: 3, Int64: 4, UInt8: 5, UInt16: 6, UInt32: 7, UInt64: 8,
  Float: 9, Double: 10, Boolean: 11, String: 12,
  Int16Array: 23, Int32Array: 24, UInt8Array: 26, FloatArray: 30, DoubleArray: 31, StringArray: 33,
} as const;

/** At most one key is present. */
export interface WireValue {
  readonly isNull?: boolean;
  /** Two's complement, read as unsigned. */
  readonly int?: number;
  readonly long?: number;
  readonly float?: number;
  readonly double?: number;
  readonly boolean?: boolean;
  readonly string?: string;
  readonly bytes?: Uint8Array;
}

export interface Property extends WireValue {
  readonly type: number;
}

export interface WireMetric extends WireValue {
  readonly name?: string;
  readonly alias?: number;
  /** Whole Unix ms. */
  readonly timestamp?: number;
  readonly datatype?: number;
  readonly isHistorical?: boolean;
  readonly properties?: { readonly keys: readonly string[]; readonly values: readonly Property[] } | undefined;
}

export interface WirePayload {
  readonly timestamp?: number;
  readonly metrics: readonly WireMetric[];
  readonly seq?: number;
}

const Payload = protobuf.parse(SCHEMA).root.lookupType("Payload");

export function encodePayload(payload: WirePayload): Buffer {
  const bytes = Payload.encode(payload).finish();
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Only the fields that were sent are present. Undefined when the bytes are not a payload. */
export function decodePayload(bytes: Uint8Array): WirePayload | undefined {
  try {
    // The reader that the library picks for a Buffer would return the start of a string that was cut short.
    const message = Payload.decode(new protobuf.Reader(bytes));
    return Payload.toObject(message, { longs: Number, arrays: true }) as WirePayload;
  } catch {
    return undefined;
  }
}
