import { FLAG_MODE, IXX } from "../settings.js";
import type { Direction } from "./profile.js";
import type { Stage } from "./stage.js";

/** What the limits depend on. Positions are true ones. */
interface Limited {
  readonly stage: Stage;
  readonly zero: number;
  readonly homing: boolean;
  readonly truePosition: number;
  setting(suffix: number): number;
}

/** A move that ends exactly on a limit must not trip it through rounding. */
export const LIMIT_TOLERANCE = 1 / 64;

/** The true position of the soft limit in `direction`. A setting of 0 means that there is none. */
function softLimit(motor: Limited, direction: Direction): number {
  const counts = motor.setting(direction > 0 ? IXX.positiveLimit : IXX.negativeLimit);
  return counts === 0 || motor.homing ? direction * Infinity : counts + motor.zero;
}

/** The nearer of the switch and the soft limit. */
export function limitAt(motor: Limited, direction: Direction): number {
  const soft = softLimit(motor, direction);
  if (motor.setting(IXX.flagMode) & FLAG_MODE.switchesIgnored) return soft;
  return direction * Math.min(direction * soft, direction * motor.stage.switchAt(direction));
}

export const isPastLimit = (motor: Limited, direction: Direction): boolean =>
  (motor.truePosition - limitAt(motor, direction)) * direction > LIMIT_TOLERANCE / 2;

/** Where Ixx24 bit 15 ends a jog in `direction`. */
export function desiredLimitAt(motor: Limited, direction: Direction): number {
  if (!(motor.setting(IXX.flagMode) & FLAG_MODE.desiredLimits)) return direction * Infinity;
  return softLimit(motor, direction) - direction * motor.setting(IXX.limitMargin);
}
