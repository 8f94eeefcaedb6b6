import type { Range } from "../pv.js";
import type { CountLimits } from "./driver.js";
import { countsOfDial, type Scale, sense, userOfDial, withUnits } from "./units.js";

export interface Limits extends Scale {
  readonly dhlm: number;
  readonly dllm: number;
  readonly egu: string;
}

export const hasLimits = ({ dhlm, dllm }: Limits): boolean => dhlm !== 0 || dllm !== 0;

export function userLimits(limits: Limits): Range {
  const [low, high] = sense(limits) > 0 ? [limits.dllm, limits.dhlm] : [limits.dhlm, limits.dllm];
  return { low: userOfDial(low, limits), high: userOfDial(high, limits) };
}

/** The whole counts that lie within the limits. */
export function countLimits(limits: Limits): CountLimits {
  if (!hasLimits(limits)) return { low: undefined, high: undefined };
  const [low, high] = limits.mres > 0 ? [limits.dllm, limits.dhlm] : [limits.dhlm, limits.dllm];
  return { low: Math.ceil(countsOfDial(low, limits)) + 0, high: Math.floor(countsOfDial(high, limits)) };
}

/** The nearest count, except that rounding never carries a position across a limit. */
export function nearestCount(dial: number, limits: Limits): number {
  const counts = Math.round(countsOfDial(dial, limits)) + 0;
  const { low, high } = countLimits(limits);
  if (low === undefined || high === undefined || low > high || dial > limits.dhlm || dial < limits.dllm) return counts;
  return Math.min(high, Math.max(low, counts));
}

export function inversion(limits: Limits): string | undefined {
  if (limits.dhlm >= limits.dllm) return undefined;
  const { low, high } = userLimits(limits);
  return `the soft limits are inverted: the high limit of ${withUnits(high, limits)} is below the low limit of ${withUnits(low, limits)}`;
}

/** Why the axis may not go from one dial position to another. From outside the limits it may go toward them. */
export function violation(dial: number, fromDial: number, limits: Limits): string | undefined {
  if (!hasLimits(limits)) return undefined;
  const above = dial > limits.dhlm && dial > fromDial;
  const below = dial < limits.dllm && dial < fromDial;
  if (!above && !below) return undefined;
  const side = above === sense(limits) > 0 ? "high" : "low";
  const limit = withUnits(userLimits(limits)[side], limits);
  return `${withUnits(userOfDial(dial, limits), limits)} is beyond the ${side} limit of ${limit}`;
}
