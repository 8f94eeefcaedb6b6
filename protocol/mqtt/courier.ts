export interface Mailbox {
  /** Writes what the stream has room for. True when more is owed, and the stream has room for that too. */
  flush(): boolean;
  /** Makes some of what is owed ready to write, stopping at this reading of `performance.now()`. */
  refill(untilMs: number): void;
}

/** How long each of the courier's two rounds may keep the event loop. */
const SLICE_MS = 0.25;

/**
 * Writes to clients once the event loop has run what was due, so that a scan cycle is one write to each. A write costs
 * far more than a message, so with many clients it takes them in turn, a slice at a time: the scan and puts go on
 * in between, and under load each write carries more.
 */
export class Courier {
  private readonly due = new Set<Mailbox>();
  /** Those with a backlog or retained messages still to come, which must not delay anyone's live updates. */
  private readonly owing = new Set<Mailbox>();
  private immediate: NodeJS.Immediate | undefined;

  call(mailbox: Mailbox): void {
    this.due.add(mailbox);
    this.schedule();
  }

  close(): void {
    clearImmediate(this.immediate);
    this.due.clear();
    this.owing.clear();
  }

  private schedule(): void {
    this.immediate ??= setImmediate(() => {
      this.round(this.due);
      this.round(this.owing);
      this.immediate = undefined;
      if (this.due.size + this.owing.size > 0) this.schedule();
    });
  }

  private round(waiting: Set<Mailbox>): void {
    const untilMs = performance.now() + SLICE_MS;
    for (const mailbox of waiting) {
      waiting.delete(mailbox);
      if (waiting === this.owing) mailbox.refill(untilMs);
      if (mailbox.flush()) this.owing.add(mailbox);
      if (performance.now() > untilMs) return;
    }
  }
}
