import type { FramePayload } from "../../../protocol/mqtt/payloads.js";

export const SPANS_SECONDS = [5, 15, 60, 300] as const;
export const MAX_SAMPLES = 200_000;
const KEPT_SECONDS = Math.max(...SPANS_SECONDS);
/** Old samples go in batches, since removing from the front of an array moves all the rest. */
const TRIM_BATCH = 1000;

type Column = (number | null)[];

/** Unix seconds, position, velocity and following error. A null breaks the line. */
export type Columns = [time: number[], position: Column, velocity: Column, error: Column];

/** The index of the first time that is not before `seconds`. */
function indexAt(times: readonly number[], seconds: number): number {
  let [low, high] = [0, times.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((times[middle] ?? 0) < seconds) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** A copy of the samples in a span of time, and `margin` more on each side. */
export function between(columns: Columns, from: number, to: number, margin = 0): Columns {
  const start = Math.max(0, indexAt(columns[0], from) - margin);
  const end = indexAt(columns[0], to + 1e-6) + margin;
  return columns.map((column) => column.slice(start, end)) as Columns;
}

/** Every recent sample of one axis. */
export class Trace {
  readonly columns: Columns = [[], [], [], []];

  get latest(): number | undefined {
    return this.columns[0].at(-1);
  }

  add(timeMs: number, { position, velocity, error }: FramePayload["axes"][string]): void {
    const seconds = timeMs / 1000;
    // The IOC's clock was set back. Times must rise, so the samples that now lie in the future have to go.
    const future = seconds < (this.latest ?? 0) ? indexAt(this.columns[0], seconds) : undefined;
    if (future !== undefined) for (const column of this.columns) column.length = future;
    this.push(seconds, position, velocity, error);
    const old = Math.max(indexAt(this.columns[0], seconds - KEPT_SECONDS), this.columns[0].length - MAX_SAMPLES);
    if (old >= TRIM_BATCH) for (const column of this.columns) column.splice(0, old);
  }

  /** No line is drawn across a time in which the axis was not seen. */
  interrupt(): void {
    const { latest } = this;
    if (latest !== undefined && this.columns[1].at(-1) !== null) this.push(latest, null, null, null);
  }

  private push(seconds: number, position: number | null, velocity: number | null, error: number | null): void {
    this.columns[0].push(seconds);
    this.columns[1].push(position);
    this.columns[2].push(velocity);
    this.columns[3].push(error);
  }
}
