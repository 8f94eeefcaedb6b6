/** A put that takes longer than this to arrive is no longer what the operator wants. */
const PUT_LIFE_MS = 2000;

/** The IOC's wall clock, followed through its status messages, so that this computer's own may be wrong by any amount. */
export class IocClock {
  private offsetsMs: readonly number[] = [];

  /**
   * `nowMs` is on the page's monotonic clock. A status that was held up on its way makes the IOC's clock seem behind,
   * which would make every put late, so the better of the last two counts.
   */
  observe(statusTime: number, nowMs: number): void {
    this.offsetsMs = [...this.offsetsMs.slice(-1), statusTime - nowMs];
  }

  forget(): void {
    this.offsetsMs = [];
  }

  /** The `expires` of a put sent now. Undefined until the IOC has told the time. */
  expiry(nowMs: number): number | undefined {
    return this.offsetsMs.length === 0 ? undefined : Math.round(nowMs + Math.max(...this.offsetsMs) + PUT_LIFE_MS);
  }
}
