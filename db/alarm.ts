/** EPICS alarm severities. A name's index is its number in Channel Access. */
export const SEVERITIES = ["NO_ALARM", "MINOR", "MAJOR", "INVALID"] as const;

/** EPICS alarm conditions. A name's index is its number in Channel Access. */
// biome-ignore format: a numbered list reads better in rows
export const STATUSES = [
  "NO_ALARM", "READ", "WRITE", "HIHI", "HIGH", "LOLO", "LOW", "STATE", "COS", "COMM", "TIMEOUT",
  "HWLIMIT", "CALC", "SCAN", "LINK", "SOFT", "BAD_SUB", "UDF", "DISABLE", "SIMM", "READ_ACCESS", "WRITE_ACCESS",
] as const;

export type Severity = (typeof SEVERITIES)[number];
export type AlarmStatus = (typeof STATUSES)[number];

export interface Alarm {
  readonly status: AlarmStatus;
  readonly severity: Severity;
}

export const NO_ALARM: Alarm = { status: "NO_ALARM", severity: "NO_ALARM" };
export const LINK_DOWN: Alarm = { status: "COMM", severity: "INVALID" };
export const UNREADABLE: Alarm = { status: "READ", severity: "INVALID" };
export const NEVER_SET: Alarm = { status: "UDF", severity: "INVALID" };

export const alarmOf = (status: AlarmStatus, severity: Severity): Alarm =>
  severity === "NO_ALARM" ? NO_ALARM : { status, severity };

export const sameAlarm = (a: Alarm, b: Alarm): boolean =>
  a === b || (a.status === b.status && a.severity === b.severity);

/** The more severe of two alarms; the first on a tie. */
export const worse = (a: Alarm, b: Alarm): Alarm =>
  b !== NO_ALARM && SEVERITIES.indexOf(b.severity) > SEVERITIES.indexOf(a.severity) ? b : a;
