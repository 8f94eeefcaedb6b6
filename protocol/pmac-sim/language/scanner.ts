import type { Quirk } from "../quirks.js";
import { Refusal } from "../refusal.js";

export const MAX_MAGNITUDE = 2 ** 35;

const DECIMAL = /\d+\.?\d*|\.\d+/y;
const WITH_EXPONENT = /(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?/y;
const HEX = /\$([\dA-F]+)/y;
const SPACED_HEX = /\$([\dA-F](?: *[\dA-F])*)/y;

/** A cursor in one command line. Every pattern given to it must be sticky. */
export class Scanner {
  readonly text: string;
  at = 0;

  constructor(
    line: string,
    readonly quirks: ReadonlySet<Quirk>,
  ) {
    this.text = line.toUpperCase();
  }

  /** The next character that is not a space, or "" at the end or at a comment. */
  peek(): string {
    while (this.atSpace) this.at++;
    const next = this.text.charAt(this.at);
    return next === ";" && !this.quirks.has("noComments") ? "" : next;
  }

  get atSpace(): boolean {
    return this.text.charCodeAt(this.at) <= 0x20;
  }

  /** Passes over `pattern`, and any spaces before it, if it comes next. */
  take(pattern: RegExp): RegExpExecArray | undefined {
    const start = this.at;
    this.peek();
    pattern.lastIndex = this.at;
    const match = pattern.exec(this.text) ?? undefined;
    this.at = match ? pattern.lastIndex : start;
    return match;
  }

  expect(pattern: RegExp): RegExpExecArray {
    const match = this.take(pattern);
    if (!match) throw new Refusal();
    return match;
  }

  /** A decimal or `$` hex constant, if one comes next. */
  takeUnsigned(): number | undefined {
    const hex = this.take(this.quirks.has("hexSpansSpaces") ? SPACED_HEX : HEX)?.[1]?.replaceAll(" ", "");
    const text = hex ? `0x${hex}` : this.take(this.quirks.has("exponentNumbers") ? WITH_EXPONENT : DECIMAL)?.[0];
    if (text === undefined) return undefined;
    if (Number(text) > MAX_MAGNITUDE) throw new Refusal();
    return Number(text);
  }

  /** The same with a sign. */
  takeNumber(): number | undefined {
    const sign = this.take(/[-+]/y)?.[0];
    const magnitude = this.takeUnsigned();
    if (sign && magnitude === undefined) throw new Refusal();
    return sign === "-" && magnitude ? -magnitude : magnitude;
  }

  number(): number {
    const value = this.takeNumber();
    if (value === undefined) throw new Refusal();
    return value;
  }

  whole(low: number, high: number): number {
    return inRange(this.number(), low, high);
  }
}

export function inRange(value: number, low: number, high: number): number {
  if (!Number.isInteger(value) || value < low || value > high) throw new Refusal();
  return value;
}
