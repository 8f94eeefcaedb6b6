import { checkWhole } from "./options.js";

/** Which commands or requests a fault strikes. */
export interface FaultAim {
  /** How many. Default 1; Infinity lasts until `clearFaults`. */
  count?: number;
  /** Only those whose text matches. */
  match?: RegExp;
}

/** Faults that lie in wait, oldest first. */
export class Picker<Fault> {
  private waiting: { fault: Fault; left: number; match: RegExp | undefined }[] = [];

  get armed(): boolean {
    return this.waiting.length > 0;
  }

  add(fault: Fault, { count = 1, match }: FaultAim = {}): void {
    if (count !== Infinity) checkWhole("count", count, 0, Number.MAX_SAFE_INTEGER);
    if (match !== undefined && !(match instanceof RegExp)) throw new RangeError(`match must be a RegExp, not ${match}`);
    if (count > 0) this.waiting.push({ fault, left: count, match });
  }

  /** A fault with no pattern of its own strikes if `byDefault`. */
  pick(text: string, byDefault: boolean): Fault | undefined {
    const entry = this.waiting.find(({ match }) => (match ? text.search(match) >= 0 : byDefault));
    if (entry && --entry.left <= 0) this.waiting = this.waiting.filter((other) => other !== entry);
    return entry?.fault;
  }

  clear(): void {
    this.waiting = [];
  }
}
