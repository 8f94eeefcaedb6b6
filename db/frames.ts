export interface AxisFrame {
  /** As RBV, ACTVEL, FERROR and MSTA. */
  readonly position: number;
  readonly velocity: number;
  readonly error: number;
  readonly status: number;
}

/** The axes that one scan cycle read, by record name. */
export interface Frame {
  readonly seq: number;
  /** Unix ms. */
  readonly time: number;
  readonly axes: Readonly<Record<string, AxisFrame>>;
}

export interface FrameSource {
  readonly name: string;
  frame(): AxisFrame;
}

/** One controller's scan cycles. A frame is built only while someone listens. */
export class FrameFeed {
  private seq = 0;
  private readonly listeners = new Set<(frame: Frame) => void>();

  listen(listener: (frame: Frame) => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  /** The scan calls this once it has handed a cycle's samples to these axes. */
  publish(time: number, read: readonly FrameSource[]): void {
    this.seq += 1;
    if (this.listeners.size === 0) return;
    const frame: Frame = {
      seq: this.seq,
      time,
      axes: Object.fromEntries(read.map((axis) => [axis.name, axis.frame()])),
    };
    for (const listener of this.listeners) listener(frame);
  }
}
