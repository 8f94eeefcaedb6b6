/** What one client can take of the server. The manual's table of limits repeats these. */
export interface Limits {
  readonly circuits: number;
  /** Each of the rest applies to one circuit. */
  readonly channels: number;
  readonly subscriptions: number;
  /** Writes that have no outcome yet. */
  readonly pendingWrites: number;
  /** The payload of one message, in either direction. */
  readonly payloadBytes: number;
  /** With this much unsent, no more requests are read until the client has taken it. */
  readonly unsentBytes: number;
}

export const LIMITS: Limits = {
  circuits: 1000,
  channels: 100_000,
  subscriptions: 100_000,
  pendingWrites: 20_000,
  payloadBytes: 128 * 1024,
  unsentBytes: 1024 * 1024,
};
