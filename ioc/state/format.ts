import { createHash } from "node:crypto";
import type { SavedRecord } from "../../db/services.js";

export const STATE_VERSION = 1;
export const MAX_STATE_BYTES = 16 * 1024 * 1024;

export interface State {
  /** Everything was lost once, so a record with no entry may have had one. */
  readonly lost: boolean;
  readonly records: ReadonlyMap<string, SavedRecord>;
}

export type Reading =
  | { readonly kind: "good"; readonly state: State }
  | { readonly kind: "damaged"; readonly reason: string }
  | { readonly kind: "newer"; readonly version: number };

type JsonMap = Readonly<Record<string, unknown>>;

const isMap = (raw: unknown): raw is JsonMap => typeof raw === "object" && raw !== null && !Array.isArray(raw);
const hasOnly = (map: JsonMap, keys: readonly string[]): boolean => Object.keys(map).every((key) => keys.includes(key));
const isText = (raw: unknown): boolean => typeof raw === "string";
const isFlag = (raw: unknown): boolean => raw === undefined || typeof raw === "boolean";

const isValue = (raw: unknown): boolean =>
  Array.isArray(raw) ? raw.every(Number.isFinite) || raw.every(isText) : Number.isFinite(raw) || isText(raw);

const isRecord = (raw: unknown): raw is SavedRecord =>
  isMap(raw) &&
  hasOnly(raw, ["values", "configured", "lost"]) &&
  isFlag(raw.lost) &&
  isMap(raw.values) &&
  Object.values(raw.values).every(isValue) &&
  isMap(raw.configured) &&
  Object.values(raw.configured).every((value) => value === null || isValue(value));

/** Entries never change once made, so a save encodes only its own. */
const encoded = new WeakMap<SavedRecord, string>();

const byKey = ([a]: readonly [string, unknown], [b]: readonly [string, unknown]): number => (a < b ? -1 : 1);
const sorted = (map: JsonMap): JsonMap => Object.fromEntries(Object.entries(map).sort(byKey));

function encodeRecord(record: SavedRecord): string {
  const { values, configured, lost } = record;
  const text = encoded.get(record) ?? JSON.stringify({ values: sorted(values), configured: sorted(configured), lost });
  encoded.set(record, text);
  return text;
}

/** Everything but the version and the checksum, in the one spelling that the checksum covers. */
function body({ lost, records }: State): string {
  const lines = [...records]
    .sort(byKey)
    .map(([name, record]) => `\n    ${JSON.stringify(name)}: ${encodeRecord(record)}`);
  return `  "lost": ${lost},\n  "records": {${lines.join(",")}\n  }`;
}

export const fingerprint = (content: string | Uint8Array): string =>
  createHash("sha256").update(content).digest("hex").slice(0, 16);

/** JSON with one line for each record. */
export function encodeState(state: State): string {
  const text = body(state);
  return `{\n  "version": ${STATE_VERSION},\n  "checksum": "${fingerprint(text)}",\n${text}\n}\n`;
}

function decodeText(bytes: Uint8Array): string {
  const mark = bytes.length < 2 ? 0 : Buffer.from(bytes.subarray(0, 2)).readUInt16BE();
  const encoding = mark === 0xfffe ? "utf-16le" : mark === 0xfeff ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding, { fatal: true }).decode(bytes);
}

const damaged = (reason: string): Reading => ({ kind: "damaged", reason });

/** The parser's own message can quote the file, so only its position is passed on. */
function lineOf({ message }: SyntaxError, text: string): string {
  const position = /at position (\d+)/.exec(message)?.[1];
  return position === undefined ? "" : ` (line ${text.slice(0, Number(position)).split("\n").length})`;
}

export function decodeState(bytes: Uint8Array): Reading {
  if (bytes.length === 0) return damaged("it is empty");
  if (bytes.length > MAX_STATE_BYTES) return damaged(`it is larger than ${MAX_STATE_BYTES / 2 ** 20} MiB`);
  let file: unknown;
  let text = "";
  try {
    text = decodeText(bytes);
    file = JSON.parse(text);
  } catch (error) {
    return damaged(
      error instanceof SyntaxError ? `it is not complete JSON${lineOf(error, text)}` : "it is not UTF-8 text",
    );
  }
  if (!isMap(file) || !Number.isInteger(file.version) || Number(file.version) < 1) {
    return damaged("it has no format version");
  }
  if (file.version !== STATE_VERSION) return { kind: "newer", version: Number(file.version) };
  if (!hasOnly(file, ["version", "checksum", "lost", "records"]) || !isFlag(file.lost) || !isMap(file.records)) {
    return damaged("its keys are not version, checksum, lost and records");
  }
  const records = new Map<string, SavedRecord>();
  for (const [name, record] of Object.entries(file.records)) {
    if (!isRecord(record)) return damaged(`the entry ${JSON.stringify(name.slice(0, 80))} is malformed`);
    records.set(name, record);
  }
  const state = { lost: file.lost === true, records };
  // One wrong digit in an offset is still valid JSON.
  if (file.checksum !== undefined && file.checksum !== fingerprint(body(state))) {
    return damaged("its checksum does not match (to edit the file by hand, delete the checksum line)");
  }
  return { kind: "good", state };
}
