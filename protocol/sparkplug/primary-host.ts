/** Follows a primary host's STATE messages, across sessions. */
export class PrimaryHost {
  readonly topic: string;
  private onlineSince = Number.NEGATIVE_INFINITY;

  constructor(readonly id: string) {
    this.topic = `spBv1.0/STATE/${id}`;
  }

  /** Whether the message says that the host is online. Undefined when it is malformed, or older than its last birth. */
  read(payload: Buffer): boolean | undefined {
    let state: { online?: unknown; timestamp?: unknown } | null;
    try {
      state = JSON.parse(payload.toString());
    } catch {
      return undefined;
    }
    const { online, timestamp } = state ?? {};
    if (typeof online !== "boolean" || typeof timestamp !== "number" || timestamp < this.onlineSince) return undefined;
    if (online) this.onlineSince = timestamp;
    return online;
  }
}
