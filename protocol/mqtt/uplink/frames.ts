import type { Clock, Frame, FrameFeed } from "../../../db/index.js";
import { encodeFrame } from "../encode.js";
import type { Session } from "./session.js";

/** How often a frame that waits for a congested session is offered again. */
const RETRY_MS = 100;

/**
 * Publishes one controller's frames, at most `maxRate` a second. A cycle holds only the axes that it read, so cycles
 * are merged rather than skipped. Returns the function that ends it.
 */
export function relayFrames(
  feed: FrameFeed,
  topic: string,
  maxRate: number,
  session: Session,
  clock: Clock,
): () => void {
  let waiting: Frame | undefined;
  let cancelTimer: (() => void) | undefined;
  const send = (): void => {
    cancelTimer = undefined;
    if (waiting === undefined) return;
    if (!session.congested) {
      session.publish(topic, encodeFrame(waiting));
      waiting = undefined;
    }
    if (maxRate > 0 || waiting !== undefined) cancelTimer = clock.after(maxRate > 0 ? 1000 / maxRate : RETRY_MS, send);
  };
  const stop = feed.listen((frame) => {
    waiting = waiting === undefined ? frame : { ...frame, axes: { ...waiting.axes, ...frame.axes } };
    if (cancelTimer === undefined) send();
  });
  return () => {
    stop();
    cancelTimer?.();
  };
}
