import type { Outcome } from "./puts.js";

const MAX_EXCHANGES = 500;

export interface Exchange {
  readonly serial: number;
  readonly controller: string;
  readonly line: string;
  outcome?: Outcome;
}

/** One user's work at the console. It outlasts the view, so that they can look at an axis and come back. */
export class Transcript {
  exchanges: readonly Exchange[] = [];
  /** The name of the controller that was chosen. */
  controller = "";
  /** How many lines back the arrow keys have gone, and what was being typed before they did. */
  private recalled = 0;
  private unsent = "";

  add(controller: string, line: string): Exchange {
    const exchange = { serial: (this.exchanges.at(-1)?.serial ?? 0) + 1, controller, line };
    this.exchanges = [...this.exchanges, exchange].slice(-MAX_EXCHANGES);
    this.recalled = 0;
    return exchange;
  }

  /** The line that is `steps` further back in the history than the one on show. */
  recall(steps: number, shown: string): string {
    if (this.recalled === 0) this.unsent = shown;
    this.recalled = Math.min(this.exchanges.length, Math.max(0, this.recalled + steps));
    return this.exchanges[this.exchanges.length - this.recalled]?.line ?? this.unsent;
  }
}
