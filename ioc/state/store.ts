import { join } from "node:path";
import type { Log, SavedRecord, Store } from "../../db/services.js";
import { reasonOf } from "../system-error.js";
import { keepAs, readUpTo, replaceFiles } from "./files.js";
import { decodeState, encodeState, fingerprint, MAX_STATE_BYTES, STATE_VERSION, type State } from "./format.js";

const STATE_FILE = "state.json";
/** Written with every save, so that falling back on it loses nothing that was acknowledged. */
const COPY_FILE = "state.copy.json";

const LOST: SavedRecord = { values: {}, configured: {}, lost: true };

interface Save {
  readonly record: string;
  readonly saved: SavedRecord;
  readonly done: (failure?: string) => void;
}

interface Damage {
  readonly path: string;
  readonly keptAs: string;
}

/** What one of the two files held; nothing when it is missing. */
interface Found {
  readonly state?: State;
  readonly text?: string;
  readonly damage?: Damage;
}

async function inspect(path: string, log: Log): Promise<Found> {
  const bytes = await readUpTo(path, MAX_STATE_BYTES + 1).catch((error: unknown) => {
    throw new Error(`the saved state ${path} cannot be read: ${reasonOf(error)}`);
  });
  if (bytes === undefined) return {};
  const reading = decodeState(bytes);
  if (reading.kind === "good") return { state: reading.state, text: bytes.toString() };
  if (reading.kind === "newer") {
    throw new Error(
      `${path} is in format version ${reading.version}, and this pmac-ioc reads version ${STATE_VERSION}: ` +
        "upgrade pmac-ioc, or use another state folder",
    );
  }
  const keptAs = `${path}.damaged-${fingerprint(bytes)}`;
  log.error(`${path} is damaged: ${reading.reason}; it is kept as ${keptAs}`);
  return { damage: { path, keptAs } };
}

/** The saved state in a folder. Saves that arrive during a write share the next one. */
export class FileStore implements Store {
  private queue: Save[] = [];
  private writing: Promise<void> | undefined;

  private constructor(
    private readonly folder: string,
    /** What the disk holds. */
    private state: State,
    /** Damaged files stay in place until good ones replace them, so that a crash cannot make a loss look like a new folder. */
    private damage: readonly Damage[],
  ) {}

  /** Reads an existing folder, and mends whichever of its two files needs it. */
  static async open(folder: string, log: Log): Promise<FileStore> {
    const main = await inspect(join(folder, STATE_FILE), log);
    const copy = await inspect(join(folder, COPY_FILE), log);
    const damage = [main.damage, copy.damage].filter((found) => found !== undefined);
    const good = main.state ?? copy.state;
    const state = good ?? { lost: damage.length > 0, records: new Map() };
    if (good === undefined && state.lost) {
      log.error(`${folder} has no good copy of the saved settings: no axis will move until its own are acknowledged`);
    } else if (good !== main.state) {
      log.warn(`${join(folder, STATE_FILE)} is ${main.damage ? "damaged" : "missing"}, so ${COPY_FILE} is used`);
    }
    const store = new FileStore(folder, state, damage);
    const text = encodeState(state);
    if (main.text !== text || copy.text !== text) {
      const failure = await store.write(state);
      if (failure !== undefined) log.error(`settings cannot be saved for now: ${failure}`);
    }
    return store;
  }

  load(record: string): SavedRecord | undefined {
    return this.state.records.get(record) ?? (this.state.lost ? LOST : undefined);
  }

  save(record: string, saved: SavedRecord, done: (failure?: string) => void): void {
    this.queue.push({ record, saved, done });
    this.writing ??= this.drain();
  }

  /** Resolves once every save so far has ended. */
  async close(): Promise<void> {
    await this.writing;
  }

  private async drain(): Promise<void> {
    do {
      // Lets the rest of a burst of puts join in, and lets a stop among them go out first.
      await new Promise(setImmediate);
      const saves = this.queue;
      this.queue = [];
      const records = new Map(this.state.records);
      for (const { record, saved } of saves) records.set(record, saved);
      const failure = await this.write({ lost: this.state.lost, records });
      for (const { done } of saves) done(failure);
    } while (this.queue.length > 0);
    this.writing = undefined;
  }

  private async write(state: State): Promise<string | undefined> {
    const text = encodeState(state);
    if (Buffer.byteLength(text) > MAX_STATE_BYTES) {
      return `the saved state would pass its limit of ${MAX_STATE_BYTES / 2 ** 20} MiB`;
    }
    try {
      for (const { path, keptAs } of this.damage) await keepAs(path, keptAs);
      this.damage = [];
      // The main file goes last, so that a save that fails half way does not come back at the next start.
      await replaceFiles(this.folder, [COPY_FILE, STATE_FILE], text);
      this.state = state;
      return undefined;
    } catch (error) {
      return `${reasonOf(error)} (${this.folder})`;
    }
  }
}
