import { SEVERITIES, STATUSES } from "../alarm.js";
import type { ElementType, FieldSpec, Meta, Pv, Value } from "../pv.js";

/** A field of a value record that holds no setting: it follows from VAL. */
export interface StatusField extends FieldSpec, Meta {
  /** Absent when every record has the field. */
  appliesTo?(val: Pv): boolean;
  value(val: Pv): Value;
}

/** EPICS's menu of element types, whole, since clients go by the index. */
// biome-ignore format: one row
const FTVL_LABELS = ["STRING", "CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "INT64", "UINT64", "FLOAT", "DOUBLE", "ENUM"];

const ftvlOf = (type: ElementType): number => FTVL_LABELS.indexOf(type === "char" ? "UCHAR" : type.toUpperCase());

const ofArrays = { appliesTo: (val: Pv): boolean => val.spec.elements !== undefined };
const length = { ...ofArrays, type: "double", precision: 0 } as const;

// biome-ignore format: one row for each field
export const STATUS_FIELDS: ReadonlyMap<string, StatusField> = new Map(Object.entries<StatusField>({
  STAT: { type: "enum", labels: STATUSES, description: "Alarm condition", value: (val) => STATUSES.indexOf(val.alarm.status) },
  SEVR: { type: "enum", labels: SEVERITIES, description: "Alarm severity", value: (val) => SEVERITIES.indexOf(val.alarm.severity) },
  UDF: { type: "char", description: "The record has never had a value", value: (val) => Number(val.value === null || val.alarm.status === "UDF") },
  NELM: { ...length, description: "Room, in elements", value: (val) => val.spec.elements ?? 1 },
  NORD: { ...length, description: "Present length", value: (val) => (Array.isArray(val.value) ? val.value.length : 0) },
  FTVL: { ...ofArrays, type: "enum", labels: FTVL_LABELS, description: "Element type", value: (val) => ftvlOf(val.spec.type) },
  // On any other record, processing would repeat a write to the machine.
  PROC: { type: "char", writable: true, appliesTo: (val) => val.record.kind === "soft", description: "A put stores VAL again, with a new time", value: () => 0 },
}));
