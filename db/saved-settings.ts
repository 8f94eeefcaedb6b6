import type { Value } from "./pv.js";
import type { RecordServices } from "./services.js";

export type Values = Readonly<Record<string, Value | undefined>>;

export interface SavedSettingsRules {
  /** What the config gives now, by key. */
  readonly configured: Values;
  /** Why a saved value cannot be used, if it cannot: the file may have been edited by hand. */
  check(key: string, value: Value): string | undefined;
  /** The config keys whose edit outdates this saved value, beside its own. */
  outdatedBy?(key: string): readonly string[];
}

const same = (a: Value | null | undefined, b: Value | null | undefined): boolean =>
  JSON.stringify(a ?? null) === JSON.stringify(b ?? null);

/** The settings of one record that were changed at run time, kept in step with the store. */
export class SavedSettings {
  /** The saved values that still apply. */
  readonly restored: Values;
  /** Saved settings may have been lost, and nobody has acknowledged that yet. */
  lost: boolean;
  private wanted: Record<string, Value> = {};
  private durable: Record<string, Value>;
  private waiting = 0;

  constructor(
    private readonly record: string,
    private readonly rules: SavedSettingsRules,
    private readonly services: RecordServices,
  ) {
    const saved = services.store.load(record);
    this.lost = saved?.lost === true;
    let dropped = false;
    for (const [key, value] of Object.entries(saved?.values ?? {})) {
      const edited = [key, ...(rules.outdatedBy?.(key) ?? [])].find(
        (other) => !same(saved?.configured[other], rules.configured[other]),
      );
      const damage = edited === undefined ? rules.check(key, value) : undefined;
      if (edited === undefined && damage === undefined) {
        this.wanted[key] = value;
        continue;
      }
      const why = damage ?? `${edited} has been edited in the config since, and the config wins`;
      services.log.warn(`${record}: the saved ${key} of ${JSON.stringify(value).slice(0, 80)} is not used: ${why}`);
      dropped = true;
      this.lost ||= damage !== undefined;
    }
    this.restored = { ...this.wanted };
    this.durable = this.wanted;
    // Otherwise undoing the edit would bring the old value back unannounced.
    if (dropped) this.save({}, () => {});
  }

  /**
   * Saves `changes`. When that fails, `done` gets the reason and, once no later save is still under way, the values
   * that the disk holds, to which the record must return.
   */
  save(changes: Readonly<Record<string, Value>>, done: (failure?: string, revertTo?: Values) => void): void {
    const values = { ...this.wanted, ...changes };
    this.wanted = values;
    this.waiting += 1;
    this.write(values, (failure) => {
      this.waiting -= 1;
      if (failure === undefined) this.durable = values;
      if (failure === undefined || this.waiting > 0) return done(failure);
      this.services.log.error(`${this.record}: settings could not be saved: ${failure}`);
      this.wanted = this.durable;
      done(failure, this.durable);
    });
  }

  /** Records that someone has checked the settings after their loss. */
  acknowledge(done: (failure?: string, revertTo?: Values) => void): void {
    this.lost = false;
    this.save({}, (failure, revertTo) => {
      this.lost ||= failure !== undefined;
      done(failure, revertTo);
    });
  }

  private write(values: Record<string, Value>, done: (failure?: string) => void): void {
    const keys = Object.keys(values).flatMap((key) => [key, ...(this.rules.outdatedBy?.(key) ?? [])]);
    const configured = Object.fromEntries(keys.map((key) => [key, this.rules.configured[key] ?? null]));
    this.services.store.save(this.record, { values, configured, ...(this.lost && { lost: true }) }, done);
  }
}
