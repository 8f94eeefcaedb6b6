/** A put that takes longer than this to arrive is no longer what the operator wants. */
const PUT_LIFE_MS = 2000;
/** The IOC publishes its status this often, so the retained copy may be this old. */
const STATUS_PERIOD_MS = 5000;

/** The IOC's wall clock, followed through its status messages, so that this computer's own may be wrong by any amount. */
export class IocClock {
  private offsetMs: number | undefined;

  /** `nowMs` is on the page's monotonic clock. */
  observe(statusTime: number, retained: boolean, nowMs: number): void {
    this.offsetMs = statusTime + (retained ? STATUS_PERIOD_MS : 0) - nowMs;
  }

  forget(): void {
    this.offsetMs = undefined;
  }

  /** The `expires` of a put sent now. Undefined until the IOC has told the time. */
  expiry(nowMs: number): number | undefined {
    return this.offsetMs === undefined ? undefined : Math.round(nowMs + this.offsetMs + PUT_LIFE_MS);
  }
}
