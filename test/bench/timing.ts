import { setTimeout as sleep } from "node:timers/promises";
import { now } from "./processes.js";

/** How fast `count()` grows, a second. */
export async function rateOf(count, seconds) {
  const [before, fromMs] = [await count(), now()];
  await sleep(seconds * 1000);
  return (((await count()) - before) * 1000) / (now() - fromMs);
}

/** Runs `step` again and again, and gives how many it made a second. */
export async function loopRate(step, seconds) {
  const fromMs = now();
  let steps = 0;
  while (now() - fromMs < seconds * 1000) await step(steps++);
  return (steps * 1000) / (now() - fromMs);
}

const neverNotified = new Int32Array(new SharedArrayBuffer(4));

/** Waits for a random time, which is no whole number of milliseconds, so that no scan's phase is favoured. */
export async function pause(leastMs, mostMs) {
  await sleep(leastMs + Math.random() * (mostMs - leastMs));
  Atomics.wait(neverNotified, 0, 0, Math.random());
}

export function quantile(samples, share) {
  const sorted = samples.toSorted((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil(share * sorted.length) - 1)];
}
