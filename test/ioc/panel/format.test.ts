import { expect, it } from "vitest";
import { RESULTS } from "../../../db/index.js";
import { formatNumber, formatValue, parseDecimal, parseList, resultInWords } from "../../../ioc/panel/format.js";

it("keeps the decimals steady, and shows no negative zero", () => {
  expect([1.5, -0.0001, -0.002].map((value) => formatNumber(value, 3))).toEqual(["1.500", "0.000", "-0.002"]);
  expect(formatNumber(0.1 + 0.2)).toBe("0.3");
  expect(formatNumber(1, 32767)).toBe("1.000000000000000");
});

it("shows a value never read as a dash, not as 0", () => {
  expect(formatValue({ value: null }, 3)).toBe("—");
  expect(formatValue({ value: 1, label: "Open" })).toBe("Open");
});

it("C1 takes only whole decimals for a new position", () => {
  expect([" 1.5\n", "+1.5", "1e1", ".5", "-2."].map(parseDecimal)).toEqual([1.5, 1.5, 10, 0.5, -2]);
  for (const text of ["", " ", "1,5", "0x10", "12abc", "NaN", "Infinity", "1e999"]) {
    expect(parseDecimal(text)).toBeUndefined();
  }
});

it("reads an array as JSON or as a plain list", () => {
  expect(["[1, 2]", "1, 2", "7", "[1,"].map(parseList)).toEqual([[1, 2], ["1", "2"], ["7"], ["[1", ""]]);
});

it("has words for every result", () => {
  for (const result of RESULTS) expect(resultInWords(result)).toMatch(/^[A-Z]/);
});
