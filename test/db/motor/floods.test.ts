import { expect, test } from "vitest";
import { rig } from "./rig.js";

function moving() {
  const axis = rig();
  const move = axis.start("VAL", 20);
  axis.clock.advance(200);
  return { axis, move };
}

const waiting = (puts) => puts.filter(({ outcome }) => outcome === undefined);

test.each([
  ["STOP", 1, "stopped"],
  ["SPMG", "Stop", "stopped"],
  ["C:STOP_ALL", 1, "stopped"],
  ["CNEN", 0, "fault"],
])("a motion ends while %s %s is still being repeated", (field, value, result) => {
  const { axis, move } = moving();
  const stops = [];
  for (let i = 0; i < 200; i++) {
    stops.push(axis.start(field, value));
    axis.clock.advance(10);
  }
  expect(move.outcome?.result).toBe(result);
  expect(stops[0].outcome?.result).toBe("ok");
  expect(axis.get("DMOV")).toBe(1);
});

test.each([
  ["STOP", 1, "stop", 1, 256],
  ["CNEN", 0, "kill", 1000, 512],
])("of a flood of %s %s, few wait, and each ends once", (field, value, kind, count, bound) => {
  const { axis, move } = moving();
  const sent = [];
  axis.motor.send = (command, answer) => {
    sent.push(command.kind);
    answer({ kind: "accepted" });
  };
  const stops = Array.from({ length: 1000 }, () => axis.start(field, value));
  expect(sent).toEqual(Array(count).fill(kind));
  expect(waiting(stops)).toHaveLength(bound);
  expect(move.outcome).toBeUndefined();
  axis.until(() => waiting(stops).length === 0);
  expect(stops.filter(({ outcomes }) => outcomes.length !== 1)).toEqual([]);
  expect(move.outcomes).toHaveLength(1);
});

test("a flood of CNEN 1 is refused past the bound, and a kill behind it still acts", () => {
  const axis = rig();
  const puts = Array.from({ length: 300 }, () => axis.start("CNEN", 1));
  expect(puts.at(-1).outcome).toMatchObject({ result: "refused", message: expect.stringContaining("too many") });
  expect(axis.put("CNEN", 0).result).toBe("ok");
  axis.until(() => waiting(puts).length === 0);
  expect(axis.get("CNEN")).toBe(0);
});

/** The motor runs on, whatever it is told. Gives the kinds of the commands that it gets. */
function deaf(axis, result = { kind: "accepted" }) {
  const sent = [];
  axis.motor.send = (command, answer) => {
    sent.push(command.kind);
    answer(result);
  };
  return sent;
}

test("a stop that was held back is sent, once, when the motor outlasts its ramp", () => {
  const { axis } = moving();
  const sent = deaf(axis);
  axis.start("STOP", 1);
  axis.start("STOP", 1);
  expect(sent).toEqual(["stop"]);
  axis.clock.advance(1000);
  expect(sent).toEqual(["stop", "stop"]);
});

test("a stop is never held back behind one that was refused", () => {
  const { axis } = moving();
  const sent = deaf(axis, { kind: "refused", reason: "no" });
  axis.start("STOP", 1);
  axis.start("STOP", 1);
  expect(sent).toEqual(["stop", "stop"]);
});
