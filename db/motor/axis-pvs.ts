import { type Alarm, LINK_DOWN, sameAlarm } from "../alarm.js";
import { COMMON_FIELDS } from "../common-fields.js";
import { type DbRecord, Pv, type Value } from "../pv.js";
import { MOTOR_FIELDS, type MotorField, type MotorFieldName } from "./fields.js";
import type { AxisState } from "./machine/state.js";
import type { SettingKey, Settings } from "./settings.js";
import { doneView, isMoving, MEASURED_VIEWS, SETTING_VIEWS, STATE_VIEWS, type View } from "./view.js";

/** Everything that an axis's PVs are computed from. */
export interface Picture {
  readonly state: AxisState;
  readonly settings: Settings;
  readonly alarm: Alarm;
}

interface Column {
  readonly name: MotorFieldName;
  readonly field: MotorField;
  readonly view: View;
}

function settingView(key: SettingKey): View {
  return (_state, settings) => (Number.isNaN(settings[key]) ? null : settings[key]);
}

const VIEWS: Partial<Record<MotorFieldName, View>> = { ...MEASURED_VIEWS, ...STATE_VIEWS, ...SETTING_VIEWS };
const SLOW_NAMES = Object.keys(MOTOR_FIELDS).filter((name) => !(name in MEASURED_VIEWS || name in STATE_VIEWS));

/** In the order of posting, which is also that of how often they change. DMOV and OUT stand apart. */
const COLUMNS: readonly Column[] = (
  [...Object.keys(MEASURED_VIEWS), ...Object.keys(STATE_VIEWS), ...SLOW_NAMES] as MotorFieldName[]
)
  .filter((name) => name !== "DMOV" && name !== "OUT")
  .map((name) => {
    const field: MotorField = MOTOR_FIELDS[name];
    const own = field.setting ? settingView(name.toLowerCase() as SettingKey) : () => field.fixed ?? 0;
    return { name, field, view: VIEWS[name] ?? own };
  });

const INDEXES: ReadonlyMap<string, number> = new Map(COLUMNS.map(({ name }, index) => [name, index]));
const MEASURED_COUNT = Object.keys(MEASURED_VIEWS).length;
const LIVE_COUNT = MEASURED_COUNT + Object.keys(STATE_VIEWS).length;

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
  private readonly columns: readonly Pv[];
  private readonly done: Pv;
  /** Constant fields; those common to all records are made when first asked for. */
  private readonly constants = new Map<string, Pv>();

  constructor(
    private readonly record: DbRecord,
    private shown: Picture,
    address: string,
    time: number,
  ) {
    const { state, settings } = shown;
    const make = (name: string, field: MotorField, value: Value | null): Pv =>
      new Pv(record, name, field, value, LINK_DOWN, time);
    this.columns = COLUMNS.map(({ name, field, view }) => make(name, field, view(state, settings, LINK_DOWN)));
    this.done = make("DMOV", MOTOR_FIELDS.DMOV, 1);
    const out = make("OUT", MOTOR_FIELDS.OUT, address);
    this.constants.set("OUT", out);
    this.listed = [...this.columns, out, this.done];
  }

  field(name: string): Pv | undefined {
    const known = name === "DMOV" ? this.done : (this.columns[INDEXES.get(name) ?? -1] ?? this.constants.get(name));
    const common = known === undefined ? COMMON_FIELDS.get(name) : undefined;
    if (common === undefined) return known;
    const pv = new Pv(this.record, name, common, common.value(this.record), this.shown.alarm, this.done.time);
    this.constants.set(name, pv);
    return pv;
  }

  /**
   * DMOV falls before anything else changes and rises after everything has, so that a client which watches only DMOV
   * already holds the final readback and the alarm.
   */
  show(picture: Picture, time: number, pulse: boolean): void {
    const { state, settings, alarm } = picture;
    const before = this.shown;
    this.shown = picture;
    const done = doneView(state, settings, alarm);
    if (done === 0 || pulse) this.done.post(0, pulse ? before.alarm : alarm, time);

    const realarmed = !sameAlarm(alarm, before.alarm);
    const resettled = settings !== before.settings;
    const count =
      realarmed || resettled ? COLUMNS.length : sameStory(state, before.state) ? MEASURED_COUNT : LIVE_COUNT;
    // A reading keeps the time of its sample, unless its alarm has just changed.
    const readAt = realarmed ? time : (state.sample?.time ?? time);
    // The resting position is always sent, whatever the deadbands.
    const exact =
      (isMoving(before.state) && !isMoving(state)) ||
      (done === 1 && (this.done.value === 0 || resettled || before.state.motion.kind === "offline"));
    if (resettled) for (const pv of this.columns) pv.redescribe();
    for (let index = 0; index < count; index++) {
      const { view, field } = COLUMNS[index] as Column;
      const pv = this.columns[index] as Pv;
      const value = view(state, settings, alarm);
      if (index === 0 && !exact) pv.post(value, alarm, readAt, settings.mdel, settings.adel);
      else pv.post(value, alarm, field.reading ? readAt : time);
    }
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
