import { resolve } from "node:path";
import { decimal } from "../../db/parse.js";
import { readVal } from "./options.js";
import { ConfigError, type Path, type Problem } from "./problems.js";
import { checkRules } from "./rules.js";
import { CONFIG_SCHEMA, CONFIG_VERSION } from "./schema.js";
import type { Config, RecordConfig } from "./types.js";
import { explainUnknownKey } from "./unknown-key.js";
import { foldKey, isMap, type UnknownKey } from "./values.js";

const FILE_KEYS = ["cert", "key", "ca"] as const;

/** The config as far as it can be read, and all that is wrong with it. */
export function examine(input: unknown): { readonly draft?: Config; readonly problems: Problem[] } {
  if (!isMap(input)) {
    const cause = input === null ? "the config is empty; it needs" : "expected a map of keys, with";
    return { problems: [{ path: [], message: `${cause} controllers or records` }] };
  }
  const version = decimal(input.version) ?? CONFIG_VERSION;
  if (version > CONFIG_VERSION) {
    const message = `this config has format ${version}, and this pmac-ioc reads format ${CONFIG_VERSION}; upgrade pmac-ioc`;
    return { problems: [{ path: ["version"], message }] };
  }
  let draft: Config | undefined;
  const keep = (value: unknown): true => {
    draft = value as Config;
    return true;
  };
  const result = CONFIG_SCHEMA.refine(keep, { when: () => true }).safeParse(input, { jitless: true });
  const problems = (result.error?.issues ?? []).map((issue): Problem => {
    const path = issue.path as Path;
    const unknown = issue.code === "custom" ? (issue.params as UnknownKey | undefined) : undefined;
    return unknown === undefined ? { path, message: issue.message } : explainUnknownKey(path, unknown);
  });
  if (draft !== undefined) checkRules(draft, (path, message) => problems.push({ path, message }));
  const bound = Object.entries(input).some(([key, value]) => foldKey(key) === "bind" && value !== undefined);
  return { draft: draft?.ca && bound ? { ...draft, ca: { bind: draft.bind, ...draft.ca } } : draft, problems };
}

function withTypedVal(record: RecordConfig): RecordConfig {
  const parsed = record.val === undefined ? undefined : readVal(record);
  return parsed !== undefined && "value" in parsed ? { ...record, val: parsed.value } : record;
}

/** Completes a config that has no problems. Without `baseDir`, there is no default folder for saved state. */
export function complete(draft: Config, baseDir: string | undefined): Config {
  const absolute = (path: string): string => resolve(baseDir ?? ".", path);
  const withFiles = <T extends Partial<Record<(typeof FILE_KEYS)[number], string>>>(entry: T): T => {
    const files = FILE_KEYS.flatMap((key) => (entry[key] === undefined ? [] : [[key, absolute(entry[key])]]));
    return { ...entry, ...Object.fromEntries(files) };
  };
  const { mqtt, http } = draft;
  const stateDir = draft.stateDir ?? (baseDir === undefined ? undefined : "state");
  return {
    ...draft,
    ...(stateDir === undefined ? {} : { stateDir: absolute(stateDir) }),
    mqtt: mqtt !== false && mqtt.tls ? { ...mqtt, tls: withFiles(mqtt.tls) } : mqtt,
    http: http !== false && http.tls ? { ...http, tls: withFiles(http.tls) } : http,
    records: draft.records.map(withTypedVal),
    uplinks: draft.uplinks.map(withFiles),
  };
}

/** Checks a config and fills in its defaults, or throws a ConfigError. Relative paths start from `baseDir`. */
export function parseConfig(input: unknown, baseDir?: string): Config {
  const { draft, problems } = examine(input);
  if (draft === undefined || problems.length > 0) throw new ConfigError(problems);
  return complete(draft, baseDir);
}
