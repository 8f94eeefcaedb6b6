import fc from "fast-check";
import { expect, test } from "vitest";
import { parseValue } from "../../db/parse.js";

const runs = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 500) };
const options = process.env.FUZZ_RUNS ? { timeout: 0 } : {};

const numberLike = fc
  .array(fc.constantFrom(..."0159+-.,eE x_\n", "0x", "0b", "Infinity", "NaN", "e999", "٣"), { maxLength: 6 })
  .map((parts) => parts.join(""));
const anything = fc.oneof(numberLike, fc.double(), fc.string({ unit: "binary" }), fc.jsonValue({ maxDepth: 1 }));
const spec = fc.record(
  {
    type: fc.constantFrom("string", "enum", "char", "short", "long", "float", "double"),
    elements: fc.integer({ min: 1, max: 3 }),
  },
  { requiredKeys: ["type"] },
);

test("anything is refused with a reason, or gives a value that its field takes unchanged", options, () => {
  const property = fc.property(anything, spec, (raw, field) => {
    const parsed = parseValue(raw, field, ["Off", "On"]);
    if ("error" in parsed) return void expect(parsed.error).toMatch(/expected .{1,500}$/s);
    for (const item of [parsed.value].flat()) expect(typeof item === "string" || Number.isFinite(item)).toBe(true);
    expect(parseValue(parsed.value, field, ["Off", "On"])).toEqual(parsed);
  });
  fc.assert(property, runs);
});

test("text is a number only if all of it is one, in decimal", options, () => {
  const property = fc.property(numberLike, (text) => {
    // `Number` refuses a prefix, and `parseFloat` any other base.
    const isDecimal = Number.isFinite(Number(text)) && Number(text) === Number.parseFloat(text) && !/[xb]/.test(text);
    expect(parseValue(text, { type: "double" }).value).toBe(isDecimal ? Number(text) + 0 : undefined);
  });
  fc.assert(property, runs);
});
