import { describe, expect, it } from "vitest";
import type { MotorSetup, SimulatorOptions } from "../../../protocol/pmac-sim/index.js";
import { PLAIN, startRig } from "./rig.js";

const startPlain = (setup: MotorSetup = {}, options: SimulatorOptions = {}) =>
  startRig({ everyMotor: { ...PLAIN, ...setup }, ...options });

describe("a move", () => {
  it("ramps, cruises and ends with no following error", async () => {
    const { sim, say, wait } = await startPlain();
    say("#1J=5000");
    wait(300);
    expect(say("?PVF")).toBe("8B0000000000 2497.5 4.4 2.5");
    wait(1000);
    expect(say("?PVF")).toBe("892000000001 5000 0 0");
    expect(sim.events("arrival")).toEqual([{ kind: "arrival", motor: 1, position: 5000, time: 600 }]);
  });

  it.each([
    ["the manual's example", "I122=50 I120=100 I121=0 I119=0.25", 50, 200],
    ["factory settings", "", 32, 2048],
    ["Ixx20", "I119=10 I120=300", 32, 300],
    ["twice Ixx21", "I119=10 I120=60", 32, 100],
  ])("takes its ramp time from %s", async (_, settings, speed, rampMs) => {
    const { sim, say, wait } = await startRig();
    say(`${settings} #1J+`);
    wait(10 + rampMs / 2);
    expect(sim.motor(1).velocity).toBeCloseTo(speed / 2, 9);
    wait(rampMs / 2 - 1);
    expect(sim.motor(1).velocity).toBeLessThan(speed);
    wait(1);
    const { velocity, position, followingError, status } = sim.motor(1);
    expect([velocity, position + followingError, status]).toEqual([speed, (speed * rampMs) / 2, "890000000000"]);
  });

  it("keeps its ramp times when it is too short to reach its speed", async () => {
    const { sim, say, wait } = await startPlain();
    say("#1J=-100");
    wait(100);
    expect(sim.motor(1).velocity).toBeCloseTo(-1, 9);
    wait(200);
    expect(sim.events("arrival")[0]?.time).toBeCloseTo(200, 6);
  });

  it("starts Ixx92 late, and the first poll still shows it in position", async () => {
    const { sim, say, wait } = await startPlain({ startDelayMs: 10 });
    expect([say("#1J=5000 ?"), say("?"), say("?")]).toEqual(["892000000001", "892000000001", "8B0000000000"]);
    wait(10);
    expect(sim.motor(1).position).toBe(0);
    wait(1000);
    expect(sim.events("arrival")[0]?.time).toBe(610);
  });

  it.each([9000, 1600, 1500, -3000])("is replaced by a new one to %i, with no step in its speed", async (target) => {
    const { sim, say, wait } = await startPlain();
    say("#1J=5000");
    wait(200);
    say(`J=${target}`);
    for (let last = 10; sim.motor(1).moving; wait(1)) {
      expect(Math.abs(sim.motor(1).velocity - last)).toBeLessThan(0.11);
      last = sim.motor(1).velocity;
    }
    expect(sim.events("arrival")).toMatchObject([{ position: target }]);
  });

  it("ignores a new speed until the next command", async () => {
    const { sim, say, wait } = await startPlain();
    say("#1J-");
    wait(100);
    say("I122=20");
    wait(200);
    expect(sim.motor(1).velocity).toBe(-10);
    say("J-");
    wait(100);
    expect(sim.motor(1).velocity).toBe(-20);
  });

  it("stops on its own ramp at J/", async () => {
    const { sim, say, wait } = await startPlain();
    say("#1J+");
    wait(200);
    say("J/");
    wait(500);
    expect(sim.events("rest")).toEqual([{ kind: "rest", motor: 1, position: 2000, cause: "stop", time: 300 }]);
    expect(sim.events("arrival")).toEqual([]);
  });

  it("never starts if it is stopped within Ixx92", async () => {
    const { say, wait } = await startRig();
    say("#1J=5000 J/");
    wait(5000);
    expect(say("P?")).toBe("0 892000000001");
  });

  it("ends a distance past the trigger when it is a triggered move", async () => {
    const { say, wait } = await startPlain();
    say("#1J=5000^-50");
    wait(50);
    expect(say("?")).toBe("8B0000000080");
    wait(5000);
    expect(say("P?")).toBe("950 892000000001");
  });

  it("is slowed, and frozen, by its coordinate system's override", async () => {
    const { sim, say, wait } = await startPlain({}, { motorSetup: { 2: { coordinateSystem: 2 } } });
    say("&1%50 #1J=5000 #2J=5000");
    wait(600);
    expect(sim.motor(1).velocity).toBe(5);
    say("%0");
    wait(10_000);
    expect(say("#1PV? #2P")).toBe("2500 0 8B0000000000 5000");
    say("%100");
    wait(300);
    expect(say("#1P")).toBe("5000");
  });

  it.each([
    ["", "4.4"],
    ["I160=3", "17.7"],
    ["I60=15 I61=8", "4.4"],
    ["I60=15", "70.8"],
  ])("reports V in the motor's own servo cycles: %s", async (settings, velocity) => {
    const { say, wait } = await startRig({ everyMotor: PLAIN });
    say(`${settings} J+`);
    wait(1000);
    expect(say("V")).toBe(velocity);
  });

  it("shows foreground in-position only with I13=1", async () => {
    const { say } = await startRig({ everyMotor: PLAIN });
    expect(say("? I13=1 ? K ?")).toBe("892000000001 892000002001 850000000000");
  });

  it("returns to the last program position at a bare J=", async () => {
    const { sim, say, wait } = await startRig({ everyMotor: PLAIN });
    sim.runProgram(1, { targets: { 1: 300 } });
    for (const line of ["P", "A J=900", "J="]) {
      say(line);
      wait(1000);
    }
    expect(say("P")).toBe("300");
  });

  it("waits Ixx88 scans before it is in position", async () => {
    const { say, wait } = await startPlain({ ixx: { 88: 5 } });
    say("#1J=5000");
    wait(604);
    expect(say("?")).toBe("892000000000");
    wait(1);
    expect(say("?")).toBe("892000000001");
  });

  it("dithers within the amount asked for, with P and F in agreement", async () => {
    const { sim, wait } = await startPlain({}, { dither: 2 });
    const readings = Array.from({ length: 50 }, () => {
      wait(1);
      return sim.command("#1PF").map(Number) as [number, number];
    });
    expect(new Set(readings.map(([position]) => position)).size).toBeGreaterThan(10);
    expect(readings.filter(([position, error]) => Math.abs(position) > 2 || position + error !== 0)).toEqual([]);
  });
});

describe("limits", () => {
  it.each([
    ["the positive switch", "J=9000", "A92000000801", 3200],
    ["the negative switch", "J-", "C92000000801", -3200],
    ["the positive soft limit", "I113=2000 J+", "A92000000801", 2200],
    ["the negative soft limit", "I114=-2000 J=-9000", "C92000000801", -2200],
    ["a soft limit, with the switches ignored", "I124=$20001 I113=4000 J+", "A92000000801", 4200],
    ["the desired-position limit", "I124=$8001 I113=2000 I141=100 J+", "892000001001", 1900],
  ])("stop a motor at %s", async (_, line, status, position) => {
    const { sim, say, wait } = await startPlain({ travel: 3000 });
    say(line);
    wait(5000);
    expect(say("?")).toBe(status);
    expect(sim.motor(1).position).toBeCloseTo(position, 1);
    expect(sim.events("rest")).toMatchObject([{ cause: "limit" }]);
  });

  it("show the deceleration, acknowledge a jog further in, and allow one away", async () => {
    const { say, wait } = await startPlain({ travel: 3000 });
    say("J+");
    wait(370);
    expect(say("?")).toBe("AB1000000800");
    wait(100);
    const rest = say("P?");
    say("J=9000");
    wait(1000);
    expect(say("P?")).toBe(rest);
    say("J=0");
    wait(1000);
    expect(say("P?")).toBe("0 892000000001");
  });

  it("let a move end exactly on one", async () => {
    const { say, wait } = await startPlain({ travel: [-10, 3000.1] });
    say("I113=3000.1 J=3000.1");
    wait(1000);
    expect(say("?")).toBe("892000000001");
  });

  it("stop a motor when one is set, or pressed, during its move", async () => {
    const { sim, say, wait } = await startPlain();
    say("#1J+ #2J+");
    wait(200);
    say("I113=1000");
    sim.pressSwitch(2, "positive");
    wait(1000);
    expect(say("#1P? #2P?")).toBe("1700 A92000000801 1700 A92000000801");
    sim.pressSwitch(2, "positive", false);
    expect(say("#2?")).toBe("892000000801");
  });

  it("never stop a motor whose Ixx15 is 0", async () => {
    const { sim, say, wait } = await startPlain({ travel: 3000, abortDeceleration: 0 });
    say("J+");
    wait(100_000);
    expect(sim.motor(1)).toMatchObject({ velocity: 10, positiveLimit: true });
  });

  it("freeze while the motor is killed", async () => {
    const { sim, say } = await startPlain({ travel: 3000, position: 3500 });
    say("K");
    sim.push(1, -1000);
    expect(say("P? J/ ?")).toBe("2500 A50000000000 892000000001");
  });
});

describe("homing", () => {
  it("is complete at the trigger, while the motor still moves, and then returns to zero", async () => {
    const { sim, say, wait } = await startPlain({ position: 1200, homed: true });
    expect([say("#1HM ?"), say("?")]).toEqual(["892000000401", "890400000000"]);
    wait(129);
    expect(say("?")).toBe("890400000000");
    wait(2);
    expect(say("?")).toBe("8B0000000400");
    wait(1000);
    expect(say("P?")).toBe("0 892000000401");
    expect(sim.motor(1).truePosition).toBe(2000);
  });

  it.each<[string, MotorSetup, number]>([
    ["backwards when Ixx23 is negative", { position: 1200, homeSpeed: -10 }, 1000],
    ["Ixx26 sixteenths from the trigger", { ixx: { 26: -1600 } }, 900],
    ["onto a flag, past a soft limit", { homeTrigger: 7777, ixx: { 13: 5000 } }, 7777],
    ["onto a switch that is ignored", { homeTrigger: "limit", travel: 3000, ixx: { 24: 0x20001 } }, 3000],
  ])("goes %s", async (_, setup, truePosition) => {
    const { sim, say, wait } = await startPlain(setup);
    say("HOME");
    wait(5000);
    expect(sim.motor(1)).toMatchObject({ homed: true, position: 0, truePosition, moving: false });
  });

  it("ends on the switch, unhomed, when the flag lies the other way", async () => {
    const { say, wait } = await startPlain({ homeTrigger: -5, travel: 3000 });
    say("HM");
    wait(5000);
    expect(say("?")).toBe("A92000000801");
  });

  it.each<[string, MotorSetup, string, number]>([
    ["the switch", {}, "I7012=2 I7013=1 I124=$20001", 2500],
    ["an index mark", { homeTrigger: "limit" }, "I7012=1", 1000],
    ["the home flag", { homeTrigger: 700 }, "I7012=10 I7013=0", 700],
  ])("finds %s when I7mn2 and I7mn3 say so", async (_, setup, settings, truePosition) => {
    const { sim, say, wait } = await startRig({ everyMotor: { ...PLAIN, travel: 2500, ...setup } });
    say(`${settings} HM`);
    wait(5000);
    expect(sim.motor(1)).toMatchObject({ homed: true, position: 0, truePosition });
  });

  it("is done on the spot by HMZ", async () => {
    const { sim, say } = await startPlain({ position: 1200 });
    expect(say("HMZ P?")).toBe("0 892000000401");
    expect(sim.motor(1).truePosition).toBe(1200);
  });
});

describe("power", () => {
  it("is cut by K at once, and restored by J/", async () => {
    const { say, wait } = await startPlain();
    say("J+");
    wait(200);
    say("K");
    wait(200);
    expect(say("?PVF J/ ?")).toBe("850000000000 1497.5 0 0 892000000001");
  });

  it("is cut everywhere by ctrl-K, and restored everywhere by ctrl-A", async () => {
    const { say } = await startPlain();
    say("\x0b");
    expect(say("#1? #8?")).toBe("850000000000 850000000000");
    say("\x01");
    expect(say("#1? #8? #9?")).toBe("892000000001 892000000001 050000000000");
  });

  it("is not applied to a motor that is not activated", async () => {
    const { say, wait } = await startPlain();
    say("#9J=100");
    wait(1000);
    expect(say("P? I900=1 ?")).toBe("0 050000000000 850000000000");
    say("J=100");
    wait(1000);
    expect(say("P")).toBe("100");
  });

  it("stays on when a moving motor is deactivated, though the motion ends", async () => {
    const { sim, say, wait } = await startPlain();
    say("J+");
    wait(200);
    say("I100=0");
    expect(sim.motor(1)).toMatchObject({ moving: false, activated: false, killed: false });
  });
});
