import { type Alarm, alarmOf, NEVER_SET, NO_ALARM, SEVERITIES, STATUSES, sameAlarm } from "../alarm.js";
import { COMMON_FIELDS } from "../common-fields.js";
import { type AlarmLimits, limitAlarm, limitsInUse } from "../limit-alarm.js";
import { parseValue } from "../parse.js";
import type { Put } from "../put.js";
import { type DbRecord, type FieldSpec, type Meta, Pv, type Range, type RecordKind, type Value } from "../pv.js";
import { SavedSettings, type Values } from "../saved-settings.js";
import type { RecordServices } from "../services.js";
import { BINARY_STATES, MULTI_STATES, RECORD_FIELDS, type RecordFields, type RecordType } from "./fields.js";

export interface ValueRecordOptions {
  /** With the prefix. */
  readonly name: string;
  readonly type: RecordType;
  /** `soft` unless given. */
  readonly kind?: Exclude<RecordKind, "axis">;
  readonly controller?: string;
  /** Settings under their config keys, and `val`. A menu holds its index. */
  readonly settings?: Values;
  /** Overrides the record type's VAL: `elements` and `type` of a waveform, `reading`, `admin`, and so on. */
  readonly val?: Partial<FieldSpec>;
  /** Keeps VAL across restarts. */
  readonly save?: boolean;
  /**
   * Carries out a put to VAL in place of storing it, and ends the put. A value beyond the drive limits is refused before
   * it gets here. VAL is writable when this is given or the record is soft.
   */
  readonly write?: (value: Value, put: Put) => void;
  /** Whether writing this value can only stop motion. */
  readonly isStop?: (value: Value) => boolean;
}

interface StatusField extends FieldSpec {
  readonly description: string;
  readonly labels?: readonly string[];
  readonly arraysOnly?: boolean;
  value(val: Pv): Value;
}

// biome-ignore format: one row for each field
const STATUS_FIELDS: ReadonlyMap<string, StatusField> = new Map(Object.entries<StatusField>({
  STAT: { type: "enum", labels: STATUSES, description: "Alarm condition", value: (val) => STATUSES.indexOf(val.alarm.status) },
  SEVR: { type: "enum", labels: SEVERITIES, description: "Alarm severity", value: (val) => SEVERITIES.indexOf(val.alarm.severity) },
  UDF: { type: "char", description: "The record has never had a value", value: (val) => Number(val.value === null || val.alarm.status === "UDF") },
  NELM: { type: "double", arraysOnly: true, description: "Room, in elements", value: (val) => val.spec.elements ?? 1 },
  NORD: { type: "double", arraysOnly: true, description: "Present length", value: (val) => (Array.isArray(val.value) ? val.value.length : 0) },
}));

/** A record with one value: a soft record, a controller variable, or one of a controller's or the IOC's own PVs. */
export class ValueRecord implements DbRecord {
  readonly name: string;
  readonly kind: RecordKind;
  readonly type: RecordType;
  readonly controller: string | undefined;
  readonly val: Pv;
  readonly listed: readonly Pv[];
  private readonly fields: RecordFields;
  /** The other fields, made when first asked for. */
  private readonly others = new Map<string, Pv>();
  private readonly saved: SavedSettings;
  private settings: Values;
  /** What keeps the value from being trusted, whatever the alarm limits say. */
  private doubt: Alarm | undefined;

  constructor(
    private readonly options: ValueRecordOptions,
    private readonly services: RecordServices,
  ) {
    this.name = options.name;
    this.kind = options.kind ?? "soft";
    this.type = options.type;
    this.controller = options.controller;
    this.fields = RECORD_FIELDS[options.type].settings;
    const writable = this.kind === "soft" || options.write !== undefined;
    const spec: FieldSpec = { ...RECORD_FIELDS[options.type].val, writable, ...options.val };
    const check = (key: string, value: Value): string | undefined => {
      const field = key === "val" ? spec : this.fields[key.toUpperCase()];
      const parsed = field === undefined ? { error: "the record has no such field" } : parseValue(value, field);
      return "error" in parsed ? parsed.error : undefined;
    };
    this.saved = new SavedSettings(this.name, { configured: options.settings ?? {}, check }, services);
    this.settings = this.settingsWith(this.saved.restored);
    const given = options.save ? this.settings.val : options.settings?.val;
    this.doubt = given === undefined ? NEVER_SET : undefined;
    const empty = spec.elements !== undefined ? [] : spec.type === "string" ? "" : 0;
    const value = given ?? (this.kind === "soft" ? empty : null);
    this.val = new Pv(this, "VAL", spec, value, this.doubt ?? this.alarmFor(value, NO_ALARM), services.clock.now());
    this.listed = [this.val];
  }

  /** Gives the record a good value. */
  set(value: Value, time = this.services.clock.now()): void {
    this.doubt = undefined;
    this.post(value, time);
  }

  /** Keeps the last value, but marks it as not to be trusted until the next `set`. */
  invalidate(alarm: Alarm): void {
    this.doubt = alarm;
    this.post(this.val.value, this.services.clock.now());
  }

  field(name: string): Pv | undefined {
    if (name === "VAL") return this.val;
    const known = this.others.get(name);
    if (known !== undefined) return known;
    const status = STATUS_FIELDS.get(name);
    if (status?.arraysOnly && this.val.spec.elements === undefined) return undefined;
    const setting = Object.hasOwn(this.fields, name) ? this.fields[name] : undefined;
    // A variable's write limits guard the machine, so only the config sets them.
    const writable = this.kind === "soft" || (this.kind === "variable" && !name.startsWith("DRV"));
    const spec = setting === undefined ? (status ?? COMMON_FIELDS.get(name)) : { ...setting, writable };
    if (spec === undefined) return undefined;
    const pv = new Pv(this, name, spec, this.fieldValue(name), this.val.alarm, this.val.time);
    this.others.set(name, pv);
    return pv;
  }

  describe(field: string): Meta {
    const other = this.fields[field] ?? STATUS_FIELDS.get(field) ?? COMMON_FIELDS.get(field);
    const { desc, egu, prec } = this.settings;
    const scale = { units: egu as string | undefined, precision: prec as number | undefined };
    const display = this.range("lopr", "hopr");
    if (other !== undefined) {
      const { description, labels } = other;
      return "scaled" in other ? { description, ...scale, display, control: display } : { description, labels };
    }
    const description = String(desc);
    if (this.val.spec.type === "enum" && this.val.spec.elements === undefined)
      return { description, labels: this.labels() };
    const control = "drvh" in this.settings ? this.range("drvl", "drvh") : display;
    const alarmLimits = "hihi" in this.settings ? limitsInUse(this.settings as AlarmLimits) : undefined;
    return { description, ...scale, display, control, alarmLimits };
  }

  isStop(field: string, value: Value): boolean {
    return field === "VAL" && this.options.isStop?.(value) === true;
  }

  write(field: string, value: Value, put: Put): void {
    if (field !== "VAL") return this.change(field.toLowerCase(), value, put);
    const limits = this.range("drvl", "drvh");
    const bounded = limits !== undefined && limits.high > limits.low && typeof value === "number";
    const allowed = bounded ? Math.min(limits.high, Math.max(limits.low, value)) : value;
    if (this.options.write !== undefined) {
      if (allowed === value) return this.options.write(value, put);
      return put.end(
        "refused",
        `${this.name}: ${value} is outside the write limits of ${limits?.low} to ${limits?.high}`,
      );
    }
    const message = allowed === value ? "" : `${this.name}: ${value} was clamped to the drive limit of ${allowed}`;
    this.set(allowed);
    if (this.options.save) this.save("val", allowed, put, message);
    else put.end("ok", message);
  }

  readback(field: string): Value | null {
    return field === "VAL" && this.doubt !== undefined ? null : (this.field(field)?.value ?? null);
  }

  close(): void {}

  private settingsWith(changed: Values): Values {
    const initial = Object.entries(this.fields).map(([name, field]) => [name.toLowerCase(), field.initial]);
    const given = Object.entries({ ...this.options.settings, ...changed }).filter(([, value]) => value !== undefined);
    return Object.fromEntries([...initial, ...given]);
  }

  private change(key: string, value: Value, put: Put): void {
    this.apply({ ...this.settings, [key]: value });
    this.save(key, value, put, "");
  }

  private apply(settings: Values): void {
    this.settings = settings;
    const time = this.services.clock.now();
    this.val.redescribe();
    this.val.post(
      this.val.value,
      this.doubt ?? this.alarmFor(this.val.value, this.val.alarm),
      this.val.time,
      Infinity,
      Infinity,
    );
    for (const pv of this.others.values()) pv.redescribe();
    this.postOthers(time);
  }

  private save(key: string, value: Value, put: Put, message: string): void {
    this.saved.save({ [key]: value }, (failure, revertTo) => {
      if (failure === undefined) return put.end("ok", message);
      if (revertTo !== undefined) {
        this.apply(this.settingsWith(revertTo));
        const { val } = this.settings;
        if (this.options.save && val !== undefined) this.set(val);
        else if (this.options.save) this.invalidate(NEVER_SET);
      }
      put.end("refused", `${this.name}: the value could not be saved: ${failure}`);
    });
  }

  private post(value: Value | null, time: number): void {
    const before = this.val.alarm;
    const alarm = this.doubt ?? this.alarmFor(value, before);
    this.val.post(value, alarm, time, Number(this.settings.mdel ?? 0), Number(this.settings.adel ?? 0));
    if (!sameAlarm(alarm, before) || this.val.spec.elements !== undefined) this.postOthers(time);
  }

  private postOthers(time: number): void {
    for (const [name, pv] of this.others) pv.post(this.fieldValue(name), this.val.alarm, time);
  }

  private fieldValue(name: string): Value | null {
    const derived = STATUS_FIELDS.get(name)?.value(this.val) ?? COMMON_FIELDS.get(name)?.value(this);
    return derived ?? this.settings[name.toLowerCase()] ?? null;
  }

  private alarmFor(value: Value | null, present: Alarm): Alarm {
    if (typeof value !== "number") return NO_ALARM;
    if ("hihi" in this.settings) {
      return limitAlarm(value, this.settings as AlarmLimits, present.status, Number(this.settings.hyst));
    }
    const severity = this.settings[this.states()[value]?.severity.toLowerCase() ?? ""];
    return alarmOf("STATE", SEVERITIES[Number(severity ?? 0)] ?? "INVALID");
  }

  private states(): typeof BINARY_STATES {
    return "znam" in this.settings ? BINARY_STATES : MULTI_STATES;
  }

  private labels(): readonly string[] {
    const labels = this.states().map(({ label }) => String(this.settings[label.toLowerCase()]));
    return labels.slice(0, labels.findLastIndex((label) => label !== "") + 1);
  }

  private range(lowKey: string, highKey: string): Range | undefined {
    const low = Number(this.settings[lowKey] ?? 0);
    const high = Number(this.settings[highKey] ?? 0);
    return low === 0 && high === 0 ? undefined : { low, high };
  }
}
