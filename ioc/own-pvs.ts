import type { Database } from "../db/index.js";
import { ValueRecord, type ValueRecordOptions } from "../db/records/value-record.js";
import type { RecordServices } from "../db/services.js";
import { VERSION } from "./package.js";

const BEAT_MS = 1000;
/** HEARTBEAT is a signed 32-bit number. */
const BEATS_BEFORE_WRAP = 2 ** 31;

/** Adds the PVs that describe the IOC itself. Returns the function that stops their clock. */
export function addOwnPvs(db: Database, services: RecordServices, prefix: string): () => void {
  const { clock } = services;
  const add = (name: string, type: ValueRecordOptions["type"], settings: ValueRecordOptions["settings"]): ValueRecord =>
    db.add(new ValueRecord({ name: `${prefix}:${name}`, type, kind: "ioc", settings }, services));
  const heartbeat = add("HEARTBEAT", "longin", { desc: "Counts up once a second", val: 0 });
  const uptime = add("UPTIME", "ai", { desc: "Time since the IOC started", egu: "s", val: 0 });
  add("VERSION", "stringin", { desc: "Version of pmac-ioc", val: VERSION });

  const startMs = clock.monotonic();
  let beats = 0;
  const beat = (): void => {
    beats += 1;
    const upMs = clock.monotonic() - startMs;
    const seconds = Math.round(upMs / BEAT_MS);
    heartbeat.set(beats % BEATS_BEFORE_WRAP);
    uptime.set(seconds);
    cancel = clock.after((seconds + 1) * BEAT_MS - upMs, beat);
  };
  let cancel = clock.after(BEAT_MS, beat);
  return () => cancel();
}
