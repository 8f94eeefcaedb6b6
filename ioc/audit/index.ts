import type { Clock, Log, Outcome, Result } from "../../db/index.js";
import type { Audit, AuditedPut } from "../../db/services.js";
import { systemClock } from "../clock.js";
import { type Entry, entryLine, omittedLine } from "./lines.js";
import { Writer } from "./writer.js";

interface Rate {
  readonly burst: number;
  readonly perSecond: number;
}

/**
 * Each kind of put has an allowance of its own, and within it each PV, so that a flood crowds out only its like.
 * Refusals get the least: anyone can cause them, and they must not rotate the rest of the log away.
 */
// biome-ignore format: one row for each kind
const RATES = {
  motion:  { each: { burst: 5000, perSecond: 1000 }, all: { burst: 10_000, perSecond: 2000 } },
  setting: { each: { burst: 1000, perSecond: 20 },   all: { burst: 10_000, perSecond: 500 } },
  refusal: { each: { burst: 1000, perSecond: 0.2 },  all: { burst: 1000, perSecond: 0.2 } },
} as const satisfies Record<string, { each: Rate; all: Rate }>;

type Kind = keyof typeof RATES;

const SUMMARY_MS = 10_000;
const REFUSALS: ReadonlySet<Result> = new Set(["invalid", "denied", "refused", "shutdown"]);

const kindOf = (outcome: Outcome | undefined): Kind =>
  outcome?.result === "ok" ? "setting" : outcome !== undefined && REFUSALS.has(outcome.result) ? "refusal" : "motion";

/** A token bucket. */
class Allowance {
  left: number;

  constructor(
    private readonly rate: Rate,
    private atMs: number,
  ) {
    this.left = rate.burst;
  }

  hasRoom(nowMs: number): boolean {
    this.left = Math.min(this.rate.burst, this.left + ((nowMs - this.atMs) * this.rate.perSecond) / 1000);
    this.atMs = nowMs;
    return this.left >= 1;
  }
}

interface Omitted {
  readonly lines: number;
  readonly since: number;
  readonly last: Entry;
}

class AuditLog implements Audit {
  private readonly allowances = new Map<Kind, { all: Allowance; each: Map<string, Allowance> }>();
  private readonly omitted = new Map<Allowance, Omitted>();
  /** The puts whose `accepted` line was written: their outcome always is too. */
  private readonly open = new WeakSet<AuditedPut>();
  private cancelSummary: (() => void) | undefined;
  private closed = false;

  constructor(
    private readonly writer: Writer,
    private readonly clock: Clock,
  ) {}

  accepted(put: AuditedPut): void {
    if (this.offer({ put, outcome: undefined, time: this.clock.now() })) this.open.add(put);
  }

  ended(put: AuditedPut, outcome: Outcome): void {
    const entry = { put, outcome, time: this.clock.now() };
    if (this.open.delete(put)) this.writer.add(entryLine(entry));
    else this.offer(entry);
  }

  close(): Promise<void> {
    this.closed = true;
    this.summarise();
    return this.writer.close();
  }

  private offer(entry: Entry): boolean {
    if (this.closed) return false;
    const nowMs = this.clock.monotonic();
    const kind = kindOf(entry.outcome);
    const { all, each } = ensure(this.allowances, kind, () => ({
      all: new Allowance(RATES[kind].all, nowMs),
      each: new Map<string, Allowance>(),
    }));
    // A refused put may name anything, so only the PVs of the others can be keys.
    const own = ensure(each, kind === "refusal" ? "" : entry.put.pv, () => new Allowance(RATES[kind].each, nowMs));
    if (own.hasRoom(nowMs) && all.hasRoom(nowMs)) {
      own.left -= 1;
      all.left -= 1;
      this.writer.add(entryLine(entry));
      return true;
    }
    const before = this.omitted.get(own);
    this.omitted.set(own, { lines: (before?.lines ?? 0) + 1, since: before?.since ?? entry.time, last: entry });
    this.cancelSummary ??= this.clock.after(SUMMARY_MS, () => this.summarise());
    return false;
  }

  private summarise(): void {
    this.cancelSummary?.();
    this.cancelSummary = undefined;
    for (const { lines, since, last } of this.omitted.values()) {
      this.writer.add(omittedLine(this.clock.now(), lines, since, last));
    }
    this.omitted.clear();
  }
}

function ensure<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  let value = map.get(key);
  if (value === undefined) {
    value = make();
    map.set(key, value);
  }
  return value;
}

/** Records every put in `audit.jsonl` in the folder. Nothing that happens to the disk delays or fails a put. */
export const openAuditLog = (folder: string, log: Log, clock = systemClock): Audit & { close(): Promise<void> } =>
  new AuditLog(new Writer(folder, log, clock), clock);
