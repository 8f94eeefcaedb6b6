import { limitsInUse } from "../limit-alarm.js";
import type { Meta, Range } from "../pv.js";
import type { MotorField, Unit } from "./fields.js";
import { countLimits, hasLimits, userLimits } from "./limits.js";
import type { Settings } from "./settings.js";

const UNITS: Readonly<Record<Unit, (egu: string) => string>> = {
  egu: (egu) => egu,
  "egu/s": (egu) => `${egu}/s`,
  "egu/s2": (egu) => `${egu}/s/s`,
  s: () => "s",
  counts: () => "counts",
};

const SECONDS_PRECISION = 3;

function rangeOf({ range }: MotorField, settings: Settings): Range | undefined {
  if (range === "speed") return settings.vmax > 0 ? { low: settings.vbas, high: settings.vmax } : undefined;
  if (range === undefined || !hasLimits(settings)) return undefined;
  if (range === "user") return userLimits(settings);
  if (range === "dial") return { low: settings.dllm, high: settings.dhlm };
  const { low = 0, high = 0 } = countLimits(settings);
  return { low, high };
}

function precisionOf({ type, unit }: MotorField, { prec }: Settings): number | undefined {
  if (type !== "double") return undefined;
  return unit === undefined ? 0 : unit === "s" ? SECONDS_PRECISION : prec;
}

export function describeField(name: string, field: MotorField, settings: Settings): Meta {
  const range = rangeOf(field, settings);
  const principal = name === "VAL" || name === "RBV";
  return {
    description: (principal && settings.desc) || field.description,
    units: field.unit && UNITS[field.unit](settings.egu),
    precision: precisionOf(field, settings),
    display: range,
    control: range,
    alarmLimits: principal ? limitsInUse(settings) : undefined,
    labels: field.labels,
  };
}
