import { type DbRecord, type Meta, NO_ALARM, type Put, Pv, SEVERITIES, type Value } from "../../db/index.js";

const ACKS: Meta = {
  description: "Highest severity not yet acknowledged; write it back to clear it",
  labels: SEVERITIES,
};
const ACKT: Meta = { description: "Whether an alarm that has passed still needs acknowledging", labels: ["NO", "YES"] };

/**
 * The ACKS and ACKT fields of one record, which EPICS alarm handlers use. They have no effect on the record, so they
 * live here, and pass for fields of it in the database's put path.
 */
export class Acknowledgement implements DbRecord {
  readonly name: string;
  readonly kind: DbRecord["kind"];
  readonly type: string;
  readonly controller: string | undefined;
  readonly listed = [];
  readonly acks: Pv;
  readonly ackt: Pv;
  readonly close: () => void;
  private readonly severity: Pv | undefined;

  constructor(
    owner: DbRecord,
    private readonly now: () => number,
  ) {
    this.name = owner.name;
    this.kind = owner.kind;
    this.type = owner.type;
    this.controller = owner.controller;
    this.acks = new Pv(this, "ACKS", { type: "enum", writable: true }, 0, NO_ALARM, now());
    this.ackt = new Pv(this, "ACKT", { type: "enum", writable: true, flag: true }, 1, NO_ALARM, now());
    this.severity = owner.field("SEVR");
    this.close = this.severity?.monitor(() => this.alarmChanged()) ?? (() => {});
  }

  field(name: string): Pv | undefined {
    return [this.acks, this.ackt].find((pv) => pv.field === name);
  }

  describe(field: string): Meta {
    return field === "ACKS" ? ACKS : ACKT;
  }

  isStop(): boolean {
    return false;
  }

  write(field: string, value: Value, put: Put): void {
    const unacknowledged = Number(this.acks.value);
    if (field === "ACKT") {
      this.post(this.ackt, value);
      if (value === 0) this.post(this.acks, Math.min(unacknowledged, this.present()));
    } else if (Number(value) >= unacknowledged) this.post(this.acks, 0);
    put.end("ok");
  }

  readback(field: string): Value | null {
    return this.field(field)?.value ?? null;
  }

  private present(): number {
    return Number(this.severity?.value ?? 0);
  }

  private alarmChanged(): void {
    if (this.ackt.value === 0 || this.present() > Number(this.acks.value)) this.post(this.acks, this.present());
  }

  private post(pv: Pv, value: Value): void {
    pv.post(value, NO_ALARM, this.now());
  }
}
