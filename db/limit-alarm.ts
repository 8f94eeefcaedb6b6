import { type Alarm, type AlarmStatus, alarmOf, NO_ALARM, SEVERITIES } from "./alarm.js";
import type { Meta } from "./pv.js";

/** Alarm limits and their severities (as indexes), under their config keys. */
export type AlarmLimits = Readonly<Record<"hihi" | "high" | "low" | "lolo" | "hhsv" | "hsv" | "lsv" | "llsv", number>>;

const LIMITS = [
  { status: "HIHI", limit: "hihi", severity: "hhsv", side: 1 },
  { status: "LOLO", limit: "lolo", severity: "llsv", side: -1 },
  { status: "HIGH", limit: "high", severity: "hsv", side: 1 },
  { status: "LOW", limit: "low", severity: "lsv", side: -1 },
] as const;

/** The alarm that a value raises. The one that is `present` lasts until the value is `hysteresis` clear of its limit. */
export function limitAlarm(value: number, limits: AlarmLimits, present?: AlarmStatus, hysteresis = 0): Alarm {
  if (limits.hhsv + limits.hsv + limits.lsv + limits.llsv === 0) return NO_ALARM;
  for (const { status, limit, severity, side } of LIMITS) {
    const reached = side * (value - limits[limit]) >= (status === present ? -hysteresis : 0);
    if (reached && limits[severity] !== 0) return alarmOf(status, SEVERITIES[limits[severity]] ?? "INVALID");
  }
  return NO_ALARM;
}

export const limitsInUse = (limits: AlarmLimits): Meta["alarmLimits"] =>
  Object.fromEntries(
    LIMITS.filter(({ severity }) => limits[severity] !== 0).map(({ limit }) => [limit, limits[limit]]),
  );
