import { Change, type Clock, type DbRecord, type Pv } from "../../../db/index.js";

export interface Sink {
  /** While true, what is owed waits for `Pacer.resume`. */
  busy(): boolean;
  /** While true, new changes are owed instead of sent. It implies `busy`. */
  congested(): boolean;
  /** Sends the PV's present state. `changes` are all those since the last call for it. */
  send(pv: Pv, changes: number): void;
}

interface Channel {
  readonly pv: Pv;
  /** The changes not yet sent. */
  unsent: number;
  sentMs: number;
}

/** A client that sees this field say "done" must already have the readings of where the axis ended. */
const DONE_FIELD = "DMOV";

/**
 * Decides when each PV is sent: discrete changes and alarms at once, continuous values at most `maxRate` times a
 * second, and only the latest of anything while the broker lags. It holds a few bits for each PV, never a queue.
 */
export class Pacer {
  private readonly channels = new Map<DbRecord, Channel[]>();
  /** Waiting for their turn under `maxRate`. */
  private readonly held = new Set<Channel>();
  /** Waiting for the sink, oldest first. */
  private readonly owed = new Set<DbRecord>();
  private readonly stops: (() => void)[] = [];
  private readonly intervalMs: number;
  private cancelTimer: (() => void) | undefined;

  constructor(
    pvs: Iterable<Pv>,
    maxRate: number,
    private readonly clock: Clock,
    private readonly sink: Sink,
  ) {
    this.intervalMs = maxRate > 0 ? 1000 / maxRate : 0;
    for (const pv of pvs) {
      const siblings = this.channels.get(pv.record) ?? [];
      const channel: Channel = { pv, unsent: 0, sentMs: Number.NEGATIVE_INFINITY };
      siblings.push(channel);
      this.channels.set(pv.record, siblings);
      this.stops.push(pv.monitor((_pv, changes) => this.changed(channel, changes)));
    }
  }

  get caughtUp(): boolean {
    return this.owed.size === 0;
  }

  /** Owes the sink every PV that it has not been given for this long, flagged with `changes`. */
  repeat(changes: number, olderThanMs = 0): void {
    const beforeMs = this.clock.monotonic() - olderThanMs;
    for (const [record, channels] of this.channels) {
      for (const channel of channels) {
        if (channel.sentMs > beforeMs) continue;
        channel.unsent |= changes;
        this.owed.add(record);
      }
    }
  }

  /** For when the sink is about to send everything afresh by itself. */
  forget(): void {
    for (const record of this.owed) for (const channel of this.channels.get(record) ?? []) channel.unsent = 0;
    this.owed.clear();
  }

  /** Sends what is owed, until the sink is busy. */
  resume(): void {
    for (const record of this.owed) {
      if (this.sink.busy()) return;
      this.flush(record);
    }
  }

  /** Sends all that this record has waiting, whatever the rate. */
  flush(record: DbRecord): void {
    this.owed.delete(record);
    let done: Channel | undefined;
    for (const channel of this.channels.get(record) ?? []) {
      if (channel.pv.field === DONE_FIELD) done = channel;
      else this.send(channel);
    }
    if (done !== undefined) this.send(done);
  }

  close(): void {
    this.cancelTimer?.();
    for (const stop of this.stops) stop();
  }

  private changed(channel: Channel, changes: number): void {
    if (changes === Change.LOG) return;
    const { pv } = channel;
    channel.unsent |= changes;
    if (this.sink.congested()) return void this.owed.add(pv.record);
    if (pv.field === DONE_FIELD && pv.value === 1) return this.flush(pv.record);
    const skippable = pv.spec.continuous && (changes & (Change.ALARM | Change.PROPERTY)) === 0;
    if (!skippable || this.isDue(channel, this.clock.monotonic())) return this.send(channel);
    this.held.add(channel);
    this.watchHeld();
  }

  private isDue(channel: Channel, nowMs: number): boolean {
    return nowMs - channel.sentMs >= this.intervalMs;
  }

  /** One coarse timer serves every PV: one that keeps changing is sent by its own next change anyway. */
  private watchHeld(): void {
    this.cancelTimer ??= this.clock.after(this.intervalMs / 4, () => {
      this.cancelTimer = undefined;
      const nowMs = this.clock.monotonic();
      for (const channel of this.held) {
        if (!this.isDue(channel, nowMs)) continue;
        this.held.delete(channel);
        if (this.sink.congested()) this.owed.add(channel.pv.record);
        else this.send(channel);
      }
      if (this.held.size > 0) this.watchHeld();
    });
  }

  private send(channel: Channel): void {
    const changes = channel.unsent;
    if (changes === 0) return;
    channel.unsent = 0;
    channel.sentMs = this.clock.monotonic();
    this.held.delete(channel);
    this.sink.send(channel.pv, changes);
  }
}
