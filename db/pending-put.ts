import { mayRead } from "./access.js";
import type { Caller, Outcome, Put, PutObserver, Result } from "./put.js";
import type { Pv, Value } from "./pv.js";
import type { Audit, AuditedPut } from "./services.js";

/** One put, from its arrival to its one outcome, and everyone who waits for that. */
export class PendingPut implements Put, AuditedPut {
  readonly pv: string;
  readonly oldValue: Value | null;
  hold: number | undefined;
  private underWay = false;
  private outcome: Outcome | undefined;
  private observers: PutObserver[];

  constructor(
    readonly serial: number,
    readonly caller: Caller,
    private readonly target: Pv | string,
    readonly newValue: unknown,
    observer: PutObserver,
    private readonly audit: Audit | undefined,
  ) {
    this.pv = typeof target === "string" ? target : target.name;
    this.oldValue = typeof target === "string" ? null : target.value;
    this.observers = [observer];
  }

  accept(): void {
    if (this.underWay || this.outcome !== undefined) return;
    this.underWay = true;
    this.audit?.accepted(this);
    for (const observer of this.observers) observer.accepted?.();
  }

  end(result: Result, message = "", byCaller = false): void {
    if (this.outcome !== undefined) return;
    const outcome: Outcome = { result, message, value: this.readback(), byCaller };
    const observers = this.observers;
    this.outcome = outcome;
    this.observers = [];
    this.audit?.ended(this, outcome);
    for (const observer of observers) observer.ended(outcome);
  }

  /** Gives a repeat of this put the same answer. False when too many repeats are waiting already. */
  share(observer: PutObserver): boolean {
    if (this.observers.length > MAX_WAITING_REPEATS) return false;
    if (this.outcome !== undefined) {
      observer.ended(this.outcome);
      return true;
    }
    this.observers.push(observer);
    if (this.underWay) observer.accepted?.();
    return true;
  }

  private readback(): Value | null {
    const { target } = this;
    if (typeof target === "string" || !mayRead(this.caller.grant, target.record.name)) return null;
    return target.record.readback(target.field);
  }
}

const MAX_WAITING_REPEATS = 100;
