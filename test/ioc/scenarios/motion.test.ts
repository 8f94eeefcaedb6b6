import { expect, test } from "vitest";
import { homingPlc } from "../../../protocol/pmac-sim/index.js";
import { SLOW, stage } from "./stage.js";

test("M2 a move to the present position pulses DMOV and is ok", async () => {
  const s = await stage();
  const seen = s.trace("DMOV");
  expect(await s.put("VAL", 0)).toMatchObject({ result: "ok", value: 0 });
  expect(seen).toEqual(["DMOV=0", "DMOV=1"]);
});

test.each([0.002, 1])("M7 DMOV stays 0 for a move of %s mm while the status has not noticed it", async (to) => {
  const s = await stage([{}], { everyMotor: { startDelayMs: 150 } });
  const seen = s.trace("DMOV");
  expect(await s.put("VAL", to)).toMatchObject({ result: "ok", value: to });
  expect(s.sim.events("arrival")).toHaveLength(1);
  expect(seen).toEqual(["DMOV=0", "DMOV=1"]);
});

test("moves arrive through servo dither, and dither is not taken for motion", async () => {
  const s = await stage([{}], { dither: 2 });
  for (const to of [0.001, 0.002, 1, 1]) expect((await s.put("VAL", to)).result).toBe("ok");
  const seen = s.trace("DMOV", "VAL");
  await s.quiet();
  expect(seen).toEqual([]);
});

test("M8 HOMED, DMOV and the outcome wait for the way back to zero", async () => {
  const s = await stage([{}], { motorSetup: { 1: { position: 400, homeSpeed: 4, ixx: { 26: 16 * 800 } } } });
  let atHomed: unknown;
  s.pv("HOMED").monitor(() => (atHomed = s.sim.motor(1).moving));
  const home = s.put("HOME", 1);
  await expect.poll(() => s.sim.motor(1).homed).toBe(true);
  expect(await home).toMatchObject({ result: "ok", value: 0 });
  expect([atHomed, s.sim.motor(1).moving]).toEqual([false, false]);
  expect(s.all("HOMED", "VAL", "HOME", "SEVR")).toEqual({ HOMED: 1, VAL: 0, HOME: 0, SEVR: 0 });
});

test("HVEL keeps the direction of the search, and Ixx19 and Ixx21 are never written", async () => {
  const s = await stage([{ hvel: 20 }], { motorSetup: { 1: { homeSpeed: -4 } } });
  expect((await s.put("HOMF", 1)).result).toBe("ok");
  await s.put("VAL", 1);
  expect(s.sim.variable("I123")).toBe(-20);
  expect(s.sim.events("write").filter(({ variable }) => /^I1(19|21)$/.test(variable))).toEqual([]);
});

test("a search that runs into a switch ends as limit, not homed", async () => {
  const s = await stage([{}], { motorSetup: { 1: { homeSpeed: 500, homeTrigger: 900_000 } } });
  expect((await s.put("HOME", 1)).result).toBe("limit");
  expect(s.all("HOMED", "HLS")).toEqual({ HOMED: 0, HLS: 1 });
});

test.each([30, -3])("M11 a new target of %s supersedes the first, under one DMOV", async (second) => {
  const s = await stage([SLOW]);
  const seen = s.trace("DMOV");
  const first = await s.underWay();
  s.put("VELO", 500);
  expect(await s.put("VAL", second)).toMatchObject({ result: "ok", value: second });
  expect((await first.outcome).result).toBe("superseded");
  expect(seen).toEqual(["DMOV=0", "DMOV=1"]);
});

test.each(["VAL", "JOGF", "HOME"])(
  "M12 %s that the controller answers with ERR001 is refused, with its meaning",
  async (field) => {
    const s = await stage();
    s.sim.runProgram(1, { motors: [1] });
    const seen = s.trace("DMOV");
    expect(await s.put(field, 1)).toMatchObject({
      result: "refused",
      message: expect.stringMatching(/ERR001.*program/),
    });
    expect([seen, s.alarm(), s.get("VAL")]).toEqual([["DMOV=0", "DMOV=1"], "WRITE MINOR", 0]);
  },
);

test.each([
  ["a fatal following error", (sim) => sim.fatalFollowingError(1), /following error/],
  ["an amplifier fault", (sim) => sim.amplifierFault(1), /amplifier fault/],
  ["a kill by another host", (sim) => sim.command("#1K"), /killed/],
  ["deactivation by another host", (sim) => sim.command("I100=0"), /deactivated/],
  ["a feed-rate override of 0", (sim) => sim.command("&1%0"), /override/],
])("M13 and M21 %s mid-move is a fault, and no retry follows", async (_name, inflict, cause) => {
  const s = await stage([{ velo: 1, rtry: 3, autoEnable: true }], { motorSetup: { 1: { coordinateSystem: 1 } } });
  const move = await s.underWay();
  inflict(s.sim);
  expect(await move.outcome).toMatchObject({ result: "fault", message: expect.stringMatching(cause) });
  s.sim.command("&1%100");
  await s.quiet();
  await s.sees("DMOV", 1);
  expect([s.alarm(), s.get("RCNT"), s.get("VAL")]).toEqual(["STATE MAJOR", 0, expect.closeTo(s.get("RBV"), 1)]);
  expect([s.motions().length, s.sim.motor(1).moving, s.sim.events("enable")]).toEqual([1, false, []]);
});

test("a motor that settles off its target is retried, and then has arrived or missed", async () => {
  const s = await stage([{ rtry: 1 }]);
  s.sim.settleWithError(1, 50, 1);
  expect((await s.put("VAL", 1)).result).toBe("ok");
  expect(s.get("RCNT")).toBe(1);
  s.sim.settleWithError(1, 50);
  expect(await s.put("VAL", 2)).toMatchObject({ result: "missed", value: 1.95 });
});

test("M14 a move on a deactivated, killed or offline axis is refused, and never made later", async () => {
  const s = await stage();
  await s.put("ENABLE", 0);
  expect((await s.put("VAL", 1)).message).toContain("ENABLE");
  await s.put("ENABLE", 1);
  expect((await s.put("VAL", 1)).message).toContain("CNEN");
  await s.put("CNEN", 1);
  await s.sim.stopListening();
  await s.sees("PMAC1:CONNECTED", 0);
  const seen = s.trace("DMOV");
  expect(await s.put("VAL", 1)).toMatchObject({ result: "refused", value: null });
  expect(seen).toEqual(["DMOV=0", "DMOV=1"]);
  await s.sim.resumeListening();
  await s.sees("PMAC1:CONNECTED", 1);
  await s.quiet();
  expect([s.motions(), s.get("VAL")]).toEqual([[], 0]);
});

test("M14 autoEnable lets a move power a killed motor", async () => {
  const s = await stage([{ autoEnable: true }]);
  await s.put("CNEN", 0);
  expect((await s.put("VAL", 1)).result).toBe("ok");
  expect(s.get("CNEN")).toBe(1);
});

test.each([
  ["a long move", "I122=5 #1J=2000"],
  ["a move that fits between two idle scans", "I122=500 #1J=2000"],
])("M15 %s by another host shows in DMOV and MOVN, and VAL follows", async (_name, line) => {
  const s = await stage();
  const seen = s.trace("DMOV", "MOVN");
  s.sim.command(line);
  await s.sees("VAL", 2);
  expect(seen).toEqual(["DMOV=0", "MOVN=1", "MOVN=0", "DMOV=1"]);
  expect(s.alarm()).toBe("NO_ALARM NO_ALARM");
});

test("SET mode redefines the controller's position and moves nothing", async () => {
  const s = await stage([{ foff: "Frozen" }]);
  await s.put("SET", "Set");
  expect(await s.put("VAL", 7)).toMatchObject({ result: "ok", value: 7 });
  expect(s.sim.motor(1)).toMatchObject({ position: 7000, truePosition: 0, killed: false });
  await s.put("CNEN", 0);
  expect(await s.put("VAL", -2)).toMatchObject({ result: "ok", value: -2 });
  expect(s.sim.motor(1)).toMatchObject({ position: -2000, killed: true });
});

test("M16 SET mode without the position M-variables fails, and names them", async () => {
  const s = await stage([{}], { positionVariables: false });
  await s.put("SET", "Set");
  expect(await s.put("DVAL", 7)).toMatchObject({ result: "refused", message: expect.stringMatching(/M161.*M162/) });
  expect(s.all("RBV", "DVAL", "OFF", "DMOV", "CNEN")).toEqual({ RBV: 0, DVAL: 0, OFF: 0, DMOV: 1, CNEN: 1 });
});

const BY_PLC = { home: { plc: 11, busy: "P1100", failed: "P1101" } };
const plc = (options = {}) => homingPlc({ motors: [1], busy: "P1100", failed: "P1101", ...options });

test("M19 a homing PLC is run, and its outcome reported", async () => {
  const s = await stage([BY_PLC], { plcs: { 11: plc({ fails: true, pauseMs: 50 }) } });
  expect((await s.put("HOME", 1)).result).toBe("fault");
  s.sim.setPlc(11, plc({ startDelayMs: 100, pauseMs: 100 }));
  expect(await s.put("HOME", 1)).toMatchObject({ result: "ok", value: 0 });
  expect([s.get("HOMED"), s.motions()]).toEqual([1, []]);
});

test("M19 a homing PLC that never runs is a fault, and is not left enabled to move the axis later", async () => {
  const s = await stage([BY_PLC], { plcs: { 11: plc({ startDelayMs: 60_000 }) } });
  expect((await s.put("HOME", 1)).result).toBe("fault");
  await expect.poll(() => s.sim.lines().filter((line) => /DISABLE PLC ?11/.test(line))).toHaveLength(1);
});

test("M19 STOP aborts a homing PLC before its next move", async () => {
  let stopped = false;
  const script = function* ({ command }) {
    command("P1100=1");
    yield () => stopped;
    command("#1HM");
  };
  const s = await stage([BY_PLC], { plcs: { 11: script } });
  const home = s.put("HOME", 1);
  await expect.poll(() => s.sim.variable("P1100")).toBe(1);
  await s.put("STOP", 1);
  stopped = true;
  expect((await home).result).toBe("stopped");
  await s.quiet();
  expect(s.sim.events("motion")).toEqual([]);
});

test("M24 a change of MRES rescales the readings and writes nothing", async () => {
  const s = await stage([{ controllerLimits: true }]);
  await s.put("VAL", 1);
  s.sim.clearEvents();
  await s.put("MRES", 0.002);
  expect(s.all("RBV", "VAL", "RRBV", "RVAL")).toEqual({ RBV: 2, VAL: 2, RRBV: 1000, RVAL: 1000 });
  await s.quiet();
  expect(s.sim.events().filter(({ kind }) => kind !== "request")).toEqual([]);
});
