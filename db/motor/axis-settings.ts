import type { Value } from "../pv.js";
import { SavedSettings, type Values } from "../saved-settings.js";
import type { RecordServices } from "../services.js";
import type { AxisSetup } from "./driver.js";
import type { AxisOptions } from "./options.js";
import {
  configuredSettings,
  controllerDefaults,
  outdatedBy,
  resolveSettings,
  type SettingChanges,
  type Settings,
  savedError,
} from "./settings.js";

/** An axis's settings from all their sources: run-time changes over the config, and the controller's where both are silent. */
export class AxisSettings {
  current: Settings;
  private readonly configured: SettingChanges;
  private readonly saved: SavedSettings;
  private changed: SettingChanges;
  private defaults: SettingChanges = {};
  private setup: AxisSetup | undefined;

  /** `reverted` runs after a failed save has brought back the old values. */
  constructor(options: AxisOptions, services: RecordServices, reverted: () => void) {
    this.configured = configuredSettings(options.settings);
    const configured = { ...this.configured, motor: options.motor };
    const revert = (values: Values): void => {
      this.changed = values as SettingChanges;
      this.current = this.resolve();
      reverted();
    };
    this.saved = new SavedSettings(options.name, { configured, check: savedError, outdatedBy, revert }, services);
    this.changed = this.saved.restored as SettingChanges;
    this.current = this.resolve();
  }

  get lost(): boolean {
    return this.saved.lost;
  }

  /** Every motion overwrites the controller's speed and ramp, so they serve as defaults only once, and are saved. */
  adopt(setup: AxisSetup): void {
    this.setup = setup;
    const defaults = controllerDefaults(this.given(), setup);
    this.defaults = { ...this.defaults, ...defaults };
    this.current = this.resolve();
    if (Object.keys(defaults).length > 0) this.save(() => {});
  }

  /** Applies at once, so that a move which follows uses the new values. `save` must follow. */
  change(changes: SettingChanges): void {
    this.changed = { ...this.changed, ...changes };
    this.current = this.resolve();
  }

  /** The controller's defaults go along each time, in case the disk was full when they were read. */
  save(done: (failure?: string) => void): void {
    this.saved.save({ ...this.defaults, ...this.changed } as Record<string, Value>, done);
  }

  acknowledgeLoss(done: (failure?: string) => void): void {
    this.saved.acknowledge({}, done);
  }

  private given(): SettingChanges {
    return { ...this.defaults, ...this.configured, ...this.changed };
  }

  private resolve(): Settings {
    return resolveSettings(this.given(), this.setup);
  }
}
