import { quoted } from "../../db/parse.js";
import { distance } from "./distance.js";
import type { Path, Problem } from "./problems.js";
import { commaAdvice, foldKey, type UnknownKey } from "./values.js";

/** Words that people reach for, which no measure of spelling would connect with the key. */
// biome-ignore format: a table reads better in rows
const SYNONYMS: ReadonlyMap<string, string> = new Map(Object.entries({
  velocity: "velo", speed: "velo", acceleration: "accl", description: "desc", units: "egu", unit: "egu",
  resolution: "mres", direction: "dir", offset: "off", precision: "prec", backlash: "bdst", value: "val",
  ip: "host", address: "host", addr: "motor", axis: "motor", motors: "axes", password: "passwordHash", user: "username",
}));

function nearest(key: string, known: readonly string[]): string | undefined {
  const word = foldKey(key).slice(0, 32);
  const synonym = SYNONYMS.get(word);
  if (synonym !== undefined && known.includes(synonym)) return synonym;
  const [best] = known
    .map((name) => ({ name, edits: distance(word, foldKey(name)) }))
    .sort((a, b) => a.edits - b.edits);
  return best !== undefined && best.edits <= Math.max(2, word.length / 2) ? best.name : undefined;
}

/** Says what an unknown key was probably meant to be. */
export function explainUnknownKey(path: Path, { known, hasValue }: UnknownKey): Problem {
  const key = String(path.at(-1));
  const parent = path.slice(0, -1);
  // Inside { }, a comma or a missing space turns part of a value into a key, and the value may be a password.
  if (!hasValue && known.some((name) => name.startsWith("password"))) {
    return {
      path: parent,
      message: 'there is a key with no value; put text that holds a comma in quotes, and a space after each ":"',
    };
  }
  if (!hasValue && /^\d+(?:\.\d*)?(?:e[+-]?\d+)?$/i.test(key)) {
    return { path, message: `the comma before ${key} ends the value; ${commaAdvice}` };
  }
  const suggestion = nearest(key, known);
  if (suggestion !== undefined && foldKey(suggestion) === foldKey(key)) {
    return { path, message: `duplicate key: ${suggestion} is given too, in another case; keep one` };
  }
  if (suggestion !== undefined) return { path, message: `unknown key; did you mean ${quoted(suggestion)}?` };
  if (!hasValue)
    return { path, message: 'unknown key; put text that holds a comma in quotes, and a space after each ":"' };
  return {
    path,
    message: `unknown key; the keys here are ${known.slice(0, 16).join(", ")}${known.length > 16 ? ", ..." : ""}`,
  };
}
