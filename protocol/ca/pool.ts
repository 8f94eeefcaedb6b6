import type { Limits, Quota } from "./limits.js";

/** What all holders have taken of one quota. */
export class Pool {
  used = 0;

  constructor(
    readonly quota: Quota,
    readonly holder: string,
    readonly things: string,
  ) {}
}

/** One holder's part of a pool. */
export class Share {
  held = 0;

  constructor(private readonly pool: Pool) {}

  /** Takes one more, unless that is beyond the quota. */
  take(): boolean {
    const { pool } = this;
    const { each, all, reserved, modest } = pool.quota;
    if (this.held >= each || pool.used >= (this.held < modest ? all : all - reserved)) return false;
    this.held += 1;
    pool.used += 1;
    return true;
  }

  giveBack(): void {
    this.held -= 1;
    this.pool.used -= 1;
  }

  /** Why `take` has just failed. */
  refusal(): string {
    const { quota, used, holder, things } = this.pool;
    return this.held >= quota.each
      ? `a ${holder} has at most ${quota.each} ${things}`
      : `the IOC has ${used} ${things} in all, and no more for a ${holder} that has ${this.held}`;
  }
}

export type Pools = Readonly<Record<"circuits" | "channels" | "subscriptions" | "pendingWrites", Pool>>;

export const poolsOf = (limits: Limits): Pools => ({
  circuits: new Pool(limits.circuits, "host", "circuits"),
  channels: new Pool(limits.channels, "circuit", "channels"),
  subscriptions: new Pool(limits.subscriptions, "circuit", "subscriptions"),
  pendingWrites: new Pool(limits.pendingWrites, "circuit", "writes under way"),
});
