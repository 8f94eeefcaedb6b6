import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ConfigError, configAsJson, parseConfig } from "../../../ioc/config/index.js";
import { readConfig } from "../../../ioc/config/load.js";
import { decodeText } from "../../../ioc/config/text-file.js";
import { ROOT } from "../../support/tools.js";

const runs = { seed: 7, numRuns: Number(process.env.FUZZ_RUNS ?? 150) };
const timeout = process.env.FUZZ_RUNS === undefined ? undefined : 0;
const FULL = JSON.parse(readFileSync(join(ROOT, "test/ioc/config/fixtures/format-1.json"), "utf8"));

/** A config is refused with a ConfigError, or else its JSON form is a config too. */
function judge(read) {
  let config;
  try {
    config = read();
  } catch (error) {
    if (error instanceof ConfigError && error.problems.length > 0) return;
    throw error;
  }
  expect(readConfig(configAsJson(config), "again.json").controllers).toMatchObject(config.controllers);
}

const pathsOf = (value) =>
  typeof value === "object"
    ? Object.entries(value).flatMap(([key, item]) => [[key], ...pathsOf(item).map((path) => [key, ...path])])
    : [];

test("any bytes decode to text with plain line ends", { timeout }, () => {
  fc.assert(
    fc.property(fc.uint8Array(), (bytes) => !decodeText(Buffer.from(bytes)).includes("\r")),
    runs,
  );
});

test("damaged YAML is read or refused, and nothing else", { timeout }, () => {
  const text =
    "controllers:\n  - &c\n    name: P\n    sim: true\n    axes: [{ name: X, motor: 1 }]\nrecords: { name: R, type: ao }\n";
  const scrap = fc.oneof(
    fc.constantFrom(..."\t\n:,-[]{}&*!|>'\"#?%", "*c", "<<: ", "${", "---\n", "__proto__: "),
    fc.string({ unit: "binary" }),
  );
  const edits = fc.array(fc.tuple(fc.nat(text.length), fc.nat(6), scrap), { maxLength: 4 });
  const damage = (list) => list.reduce((so, [at, cut, put]) => so.slice(0, at) + put + so.slice(at + cut), text);
  fc.assert(
    fc.property(edits, (list) => judge(() => readConfig(damage(list), "ioc.yaml"))),
    runs,
  );
});

test("any value under any key is read or refused, and nothing else", { timeout }, () => {
  const value = fc.oneof(
    fc.jsonValue({ maxDepth: 2 }),
    fc.constantFrom(undefined, null, "", [], [null], {}, Number.NaN),
  );
  const edits = fc.array(fc.tuple(fc.constantFrom(...pathsOf(FULL)), value), { minLength: 1, maxLength: 3 });
  const edited = (list) => {
    const input = structuredClone(FULL);
    for (const [path, item] of list) {
      const parent = path.slice(0, -1).reduce((at, key) => at?.[key], input);
      if (typeof parent === "object" && parent !== null) parent[path.at(-1)] = structuredClone(item);
    }
    return input;
  };
  fc.assert(
    fc.property(edits, (list) => judge(() => parseConfig(edited(list)))),
    runs,
  );
});
