import { LINK_DOWN, sameAlarm } from "../alarm.js";
import { COMMON_FIELDS } from "../common-fields.js";
import { type DbRecord, Pv, type Value } from "../pv.js";
import { Columns, type Picture, Tier } from "./columns.js";
import { MOTOR_FIELDS } from "./fields.js";
import type { AxisState } from "./machine/state.js";
import { doneView, isMoving } from "./view.js";

/** Whether nothing that the state fields show can differ, as between two samples of a steady motion. */
const sameStory = (a: AxisState, b: AxisState): boolean =>
  a.motion.kind === b.motion.kind &&
  a.lastTicket === b.lastTicket &&
  a.target === b.target &&
  a.message === b.message &&
  a.result === b.result &&
  a.gate === b.gate &&
  a.setMode === b.setMode &&
  a.softLimitHit === b.softLimitHit &&
  a.retries === b.retries;

/** An axis's PVs, kept equal to its state and posted in an order that clients can rely on. */
export class AxisPvs {
  readonly listed: readonly Pv[];
  private readonly columns: Columns;
  private readonly done: Pv;
  /** Constant fields; those common to all records are made when first asked for. */
  private readonly constants = new Map<string, Pv>();

  constructor(
    private readonly record: DbRecord,
    picture: Picture,
    address: string,
    time: number,
  ) {
    this.columns = new Columns(record, picture, time);
    this.done = new Pv(record, "DMOV", MOTOR_FIELDS.DMOV, 1, LINK_DOWN, time);
    const out = new Pv(record, "OUT", MOTOR_FIELDS.OUT, address, LINK_DOWN, time);
    this.constants.set("OUT", out);
    this.listed = [...this.columns.pvs, out, this.done];
  }

  field(name: string): Pv | undefined {
    const known = name === "DMOV" ? this.done : (this.columns.named(name) ?? this.constants.get(name));
    const common = known === undefined ? COMMON_FIELDS.get(name) : undefined;
    if (common === undefined) return known;
    const pv = new Pv(this.record, name, common, common.value(this.record), this.columns.picture.alarm, this.done.time);
    this.constants.set(name, pv);
    return pv;
  }

  /**
   * DMOV falls before anything else changes and rises after everything has, so that a client which watches only DMOV
   * already holds the final readback and the alarm.
   */
  show(picture: Picture, time: number, pulse: boolean): void {
    const { state, settings, alarm } = picture;
    const before = this.columns.picture;
    const done = doneView(state, settings, alarm);
    if (done === 0 || pulse) this.done.post(0, pulse ? before.alarm : alarm, time);

    const realarmed = !sameAlarm(alarm, before.alarm);
    const resettled = settings !== before.settings;
    const tier = realarmed || resettled ? Tier.ALL : sameStory(state, before.state) ? Tier.MEASURED : Tier.STATE;
    // A reading keeps the time of its sample, unless its alarm has just changed.
    const readAt = realarmed ? time : (state.sample?.time ?? time);
    // The resting position is always sent, whatever the deadbands.
    const exact =
      (isMoving(before.state) && !isMoving(state)) ||
      (done === 1 && (this.done.value === 0 || resettled || before.state.motion.kind === "offline"));
    this.columns.show(picture, tier, time, readAt, exact);
    if (realarmed) for (const pv of this.constants.values()) pv.post(pv.value, alarm, time);
    if (done === 1) this.done.post(1, alarm, time);
  }

  /** Shows that a field which always rests at 0 was written. */
  blink(name: string, value: Value, time: number): void {
    const pv = this.field(name);
    pv?.post(value, pv.alarm, time);
    pv?.post(0, pv.alarm, time);
  }
}
