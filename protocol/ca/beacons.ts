import type { Clock } from "../../db/index.js";
import { addressBits } from "./addresses.js";
import { Command, MINOR_VERSION } from "./messages.js";
import { MessageWriter } from "./writer.js";

const FIRST_GAP_MS = 20;

export function beacon(counter: number, address: string, tcpPort: number): Buffer {
  const out = new MessageWriter();
  out.add(Command.BEACON, MINOR_VERSION, tcpPort, counter, addressBits(address));
  return out.written();
}

/**
 * Calls `send` now, and then at gaps that double up to the period. Clients take the quick start as a sign of a new
 * server, and search again at once for what they lack. Returns the function that stops it.
 */
export function startBeacons(clock: Clock, periodMs: number, send: (counter: number) => void): () => void {
  let cancel: () => void;
  const beat = (counter: number, gapMs: number): void => {
    send(counter);
    cancel = clock.after(gapMs, () => beat((counter + 1) >>> 0, Math.min(2 * gapMs, periodMs)));
  };
  beat(0, FIRST_GAP_MS);
  return () => cancel();
}
