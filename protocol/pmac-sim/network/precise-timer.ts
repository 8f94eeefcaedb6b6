import { hrtimeMs } from "../clock.js";

/** `setTimeout` may be this late, so it only covers the time before the last stretch. */
const TIMEOUT_SLACK_MS = 2;
/** A nap blocks the event loop, so each is short. */
const NAP_MS = 0.25;
/** A nap oversleeps by about this much. */
const NAP_SLACK_MS = 0.1;

const neverNotified = new Int32Array(new SharedArrayBuffer(4));

/** Calls back at `dueMs` on `hrtimeMs`, to well within 0.1 ms on an idle machine. Returns a function that cancels. */
export function callAt(dueMs: number, callback: () => void): () => void {
  let timeout: NodeJS.Timeout | undefined;
  let immediate: NodeJS.Immediate | undefined;
  const wait = (): void => {
    const leftMs = dueMs - hrtimeMs();
    if (leftMs > TIMEOUT_SLACK_MS + 1) {
      timeout = setTimeout(wait, Math.min(leftMs - TIMEOUT_SLACK_MS, 2 ** 30));
      return;
    }
    if (leftMs > NAP_SLACK_MS) Atomics.wait(neverNotified, 0, 0, Math.min(NAP_MS, leftMs - NAP_SLACK_MS));
    if (hrtimeMs() >= dueMs) callback();
    else immediate = setImmediate(wait);
  };
  immediate = setImmediate(wait);
  return () => {
    clearTimeout(timeout);
    clearImmediate(immediate);
  };
}
