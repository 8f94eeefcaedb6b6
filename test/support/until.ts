import { setTimeout as sleep } from "node:timers/promises";

/** Whether the condition came to hold within `ms`. Unlike `expect.poll`, it is cheap enough to call all the time. */
export async function until(condition, ms) {
  const endMs = performance.now() + ms;
  while (!condition()) {
    if (performance.now() > endMs) return false;
    await sleep(2);
  }
  return true;
}
