import type { Clock } from "../db/index.js";

/** `setTimeout` fires at once for anything longer. */
const MAX_DELAY_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => {
    // The monotonic clock has the fractions of a millisecond, but does not follow a step of the wall clock.
    const fine = performance.timeOrigin + performance.now();
    const coarse = Date.now();
    return Math.abs(fine - coarse) < 2 ? Math.round(fine * 10) / 10 : coarse;
  },
  monotonic: () => performance.now(),
  after: (ms, call) => {
    const timer = setTimeout(call, Math.min(ms, MAX_DELAY_MS));
    return () => clearTimeout(timer);
  },
};
