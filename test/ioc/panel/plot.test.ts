import { expect, it } from "vitest";
import { toCsv } from "../../../ioc/panel/plot/csv.js";
import { between, MAX_SAMPLES, Trace } from "../../../ioc/panel/plot/trace.js";

const at = (position) => ({ position, velocity: -2, error: 0.001, status: 0 });
const labels = { axis: "X", description: "", units: "µm" };

function traceOf(timesMs) {
  const trace = new Trace();
  for (const [i, timeMs] of timesMs.entries()) trace.add(timeMs, at(i));
  return trace;
}

it("gives the samples of a span, with both its ends", () => {
  expect(between(traceOf([1000, 2000, 3000, 4000]).columns, 2, 3)[1]).toEqual([1, 2]);
});

it("stays bounded at any scan rate, and over any time", () => {
  const fast = traceOf(Array.from({ length: MAX_SAMPLES * 1.5 }, (_, i) => i / 10));
  expect(fast.columns[0].length).toBeLessThan(MAX_SAMPLES * 1.01);
  const slow = traceOf(Array.from({ length: 20_000 }, (_, i) => i * 200));
  expect(slow.columns[0].length).toBeLessThan(3000);
  expect(slow.latest - slow.columns[0][0]).toBeGreaterThanOrEqual(300);
});

it("keeps its times in order when the IOC's clock is set back", () => {
  expect(traceOf([1000, 5000, 6000, 2000]).columns[0]).toEqual([1, 2]);
});

it("breaks the line where the axis was not seen, and exports no row for the break", () => {
  const trace = traceOf([1000]);
  trace.interrupt();
  trace.interrupt();
  trace.add(9020.5, at(5));
  expect(trace.columns[1]).toEqual([0, null, 5]);
  expect(toCsv(trace.columns, labels).split("\r\n")).toEqual([
    "\uFEFFtime,seconds,position,velocity,following_error,units,axis,description",
    '1970-01-01T00:00:01.000Z,0.0000,0,-2,0.001,"µm","X",""',
    '1970-01-01T00:00:09.021Z,8.0205,5,-2,0.001,"µm","X",""',
    "",
  ]);
});

it.each([
  ["=1+1", `"'=1+1"`],
  [" @SUM(A1)", `"' @SUM(A1)"`],
  ["-X jaw", `"'-X jaw"`],
  ["\t+1", `"'\t+1"`],
  ['6" stage,\nleft', '"6"" stage,\nleft"'],
])("keeps the description %j as text in the CSV", (description, cell) => {
  expect(toCsv(traceOf([0]).columns, { ...labels, description }).endsWith(`,${cell}\r\n`)).toBe(true);
});
