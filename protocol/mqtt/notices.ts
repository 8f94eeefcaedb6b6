import type { Log } from "../../db/index.js";

const WINDOW_MS = 10_000;
const MAX_IN_WINDOW = 20;

/** Warnings that a client can cause at will: each is logged once in a while, and only so many in all. */
export function noticesTo(log: Log): (message: string) => void {
  const said = new Set<string>();
  let windowStart = Number.NEGATIVE_INFINITY;
  return (message) => {
    const now = performance.now();
    if (now - windowStart > WINDOW_MS) {
      said.clear();
      windowStart = now;
    }
    if (said.has(message) || said.size > MAX_IN_WINDOW) return;
    said.add(message);
    const tooMany = said.size > MAX_IN_WINDOW;
    log.warn(`MQTT: ${tooMany ? `more warnings about clients follow, and are left out for a few seconds` : message}`);
  };
}
