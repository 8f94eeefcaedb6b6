import type { Pv } from "../../db/index.js";
import type { DbrType } from "./dbr.js";
import type { Source } from "./directory.js";
import type { Reading } from "./encode.js";
import { Command, Status } from "./messages.js";
import type { Outbox, Wire } from "./outbox.js";

export interface Subscription {
  readonly id: number;
  readonly source: Source;
  readonly type: DbrType;
  readonly count: number;
  /** Its updates that wait for the client, oldest first. */
  held: HeldUpdate[] | undefined;
  stop: (() => void) | undefined;
}

interface HeldUpdate {
  readonly subscription: Subscription;
  value: Reading["value"];
  alarm: Reading["alarm"];
  time: number;
}

/** Enough for DMOV to fall, take an alarm and rise, so that a client that lags still sees its move end. */
const HELD_AXIS_EVENTS = 4;

const heldDepth = ({ record, spec }: Pv): number => (record.kind === "axis" && !spec.continuous ? HELD_AXIS_EVENTS : 1);

/** The monitors of one circuit. Updates go out in the order of the changes; for a client that lags, the latest wins. */
export class Subscriptions {
  size = 0;
  private wanted = true;
  private readonly held = new Set<HeldUpdate>();

  constructor(
    private readonly out: Outbox,
    private readonly wire: Wire,
  ) {}

  /** Starts with an update of the present value, whatever the mask. */
  add(id: number, source: Source, type: DbrType, count: number, mask: number, readable: boolean): Subscription {
    const subscription: Subscription = { id, source, type, count, held: undefined, stop: undefined };
    this.size += 1;
    if (!readable) {
      this.out.noValue(Command.EVENT_ADD, id, type, count, Status.NORDACCESS);
      return subscription;
    }
    subscription.stop = source.pv.monitor((_pv, changes) => {
      if ((changes & mask) !== 0) this.update(subscription);
    });
    this.update(subscription);
    return subscription;
  }

  remove(subscription: Subscription): void {
    this.size -= 1;
    subscription.stop?.();
    if (subscription.held !== undefined) for (const update of subscription.held) this.held.delete(update);
  }

  /** The client's own flow control: EVENTS_OFF and EVENTS_ON. */
  setWanted(wanted: boolean): void {
    this.wanted = wanted;
    this.release();
  }

  /** Sends the held updates, as far as the client takes them. */
  release(): void {
    for (const update of this.held) {
      if (!this.wanted || this.wire.congested) return;
      this.held.delete(update);
      update.subscription.held?.shift();
      this.send(update.subscription, update);
    }
  }

  private update(subscription: Subscription): void {
    const { pv } = subscription.source;
    if (this.wanted && this.held.size === 0 && !this.wire.congested) this.send(subscription, pv);
    else this.hold(subscription, pv);
  }

  private send({ id, type, count, source }: Subscription, reading: Reading): void {
    this.out.value(Command.EVENT_ADD, id, type, count, source, reading);
    this.out.flushSoon();
  }

  private hold(subscription: Subscription, pv: Pv): void {
    subscription.held ??= [];
    const { held } = subscription;
    const { value, alarm, time } = pv;
    const depth = heldDepth(pv);
    const oldest = held[0];
    if (oldest !== undefined && depth === 1) {
      // It keeps its place, so RBV's last value and alarm still come before the DMOV that followed them.
      oldest.value = value;
      oldest.alarm = alarm;
      oldest.time = time;
      return;
    }
    if (oldest !== undefined && held.length === depth) {
      held.shift();
      this.held.delete(oldest);
    }
    const update = { subscription, value, alarm, time };
    held.push(update);
    this.held.add(update);
  }
}
