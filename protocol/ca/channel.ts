import type { Source } from "./directory.js";
import type { Subscription } from "./subscriptions.js";

/** One client's connection to one PV. */
export interface Channel {
  readonly source: Source;
  /** The client's number for it. */
  readonly clientId: number;
  readonly readable: boolean;
  /** By the client's numbers for them. */
  subscriptions: Map<number, Subscription> | undefined;
  /** Once it is cleared, nothing more may be sent for it. */
  open: boolean;
}
