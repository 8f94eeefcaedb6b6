import { describe, expect, test } from "vitest";
import { rig } from "./rig.js";

function moving(settings = {}, policy = {}) {
  const axis = rig(settings, policy);
  const put = axis.start("VAL", 20);
  axis.clock.advance(200);
  return { axis, put };
}

describe("STOP", () => {
  test("by the client that started the move raises no alarm, and ends at rest", () => {
    const { axis, put } = moving();
    const stop = axis.put("STOP", 1);
    expect(put.outcome).toMatchObject({ result: "stopped", byCaller: true });
    expect(stop).toMatchObject({ result: "ok", value: axis.motor.position / 1000 });
    expect(axis.motor.travel).toBeUndefined();
    expect(axis.alarm()).toBe("NO_ALARM NO_ALARM");
    expect(axis.all("VAL", "DMOV", "STOP")).toEqual({ VAL: axis.get("RBV"), DMOV: 1, STOP: 0 });
  });

  test.each([
    ["MINOR", "STATE MINOR"],
    ["MAJOR", "STATE MAJOR"],
    ["NO_ALARM", "NO_ALARM NO_ALARM"],
  ])("by another client raises stopSeverity %s before DMOV returns", (stopSeverity, alarm) => {
    const { axis, put } = moving({}, { stopSeverity });
    let atDone = "";
    axis.pv("DMOV").monitor(() => (atDone = axis.alarm()));
    axis.put("STOP", 1, { client: "b" });
    expect(put.outcome).toMatchObject({ result: "stopped", byCaller: false });
    expect(atDone).toBe(alarm);
  });

  test("does not clear an alarm; RESET and the next accepted motion do", () => {
    const axis = rig();
    axis.put("VAL", 80);
    axis.put("STOP", 1);
    expect(axis.alarm()).toBe("WRITE MINOR");
    axis.put("RESET", 1);
    expect(axis.alarm()).toBe("NO_ALARM NO_ALARM");
    axis.put("VAL", 80);
    axis.start("VAL", 1);
    expect(axis.alarm()).toBe("NO_ALARM NO_ALARM");
  });

  test("on an idle axis is sent, and leaves DMOV alone", () => {
    const axis = rig();
    const seen = axis.trace(["DMOV", "STOP"]);
    expect(axis.put("STOP", 1).result).toBe("ok");
    expect(seen).toEqual(["STOP=1", "STOP=0"]);
    expect(axis.motor.ran).toMatchObject([{ kind: "stop" }]);
  });

  test("and then a new target while it brakes: the stop and the first move end, and the second arrives", () => {
    const { axis, put } = moving();
    const stop = axis.start("STOP", 1);
    axis.clock.advance(4);
    expect(axis.put("VAL", -1)).toMatchObject({ result: "ok", value: -1 });
    expect([put.outcome.result, stop.outcome.result]).toEqual(["stopped", "ok"]);
  });

  test.each([
    ["a", "a", true],
    ["b", "a", false],
    ["a", "b", false],
  ])(
    "by %s that is still unanswered when %s sends a new target has stopped nothing yet",
    (stopper, mover, byCaller) => {
      const axis = rig();
      const first = axis.start("VAL", 40);
      axis.clock.advance(100);
      const stop = axis.start("STOP", 1, { client: stopper });
      expect(axis.put("VAL", -1, { client: mover }).result).toBe("ok");
      expect([first.outcome, stop.outcome]).toMatchObject([{ result: "superseded", byCaller }, { result: "ok" }]);
    },
  );

  test("reports a trip that happens on the way to rest", () => {
    const { axis, put } = moving();
    axis.start("STOP", 1);
    axis.motor.kill("amplifier fault");
    expect(axis.outcomeOf(put)).toMatchObject({ result: "fault", message: "X: the motor tripped: amplifier fault" });
  });

  test("that the link may have swallowed is sent on reconnection, if the axis still moves", () => {
    const { axis } = moving();
    const stop = axis.start("STOP", 1);
    axis.motor.dropLink();
    expect(stop.outcome.result).toBe("link-lost");
    axis.motor.online = true;
    axis.clock.advance(3000);
    expect(axis.get("RBV")).toBeLessThan(3);
  });
});

describe("a tripped motor", () => {
  test("keeps its alarm through RESET for as long as the controller shows the fault", () => {
    const { axis, put } = moving();
    axis.motor.kill("fatal following error");
    axis.outcomeOf(put);
    axis.put("RESET", 1);
    expect([axis.alarm(), axis.motor.powered]).toEqual(["STATE MAJOR", false]);
    expect(axis.put("CNEN", 1)).toMatchObject({ result: "ok", value: 1 });
    expect(axis.alarm()).toBe("NO_ALARM NO_ALARM");
  });
});

describe("CNEN and ENABLE", () => {
  test("a kill ends the move as a fault", () => {
    const { axis, put } = moving();
    expect(axis.put("CNEN", 0)).toMatchObject({ result: "ok", value: 0 });
    expect(put.outcome).toMatchObject({ result: "fault", message: "X: the motor was killed during the motion" });
  });

  test("a move right behind a kill is refused, and one right behind a power-up is made", () => {
    const axis = rig();
    axis.start("CNEN", 0);
    expect(axis.put("VAL", 1).result).toBe("refused");
    axis.clock.advance(20);
    axis.start("CNEN", 1);
    expect(axis.put("VAL", 1).result).toBe("ok");
  });

  test("powering a moving motor sends nothing, since that command would stop it", () => {
    const { axis, put } = moving();
    expect(axis.put("CNEN", 1).result).toBe("ok");
    expect(axis.outcomeOf(put).result).toBe("ok");
    expect(axis.motor.ran).toHaveLength(1);
  });

  test("ENABLE 0 is refused during motion, and a deactivated motor cannot be powered", () => {
    const { axis, put } = moving();
    expect(axis.put("ENABLE", 0).result).toBe("refused");
    axis.outcomeOf(put);
    expect(axis.put("ENABLE", 0)).toMatchObject({ result: "ok", value: 0 });
    expect(axis.put("CNEN", 1).message).toContain("ENABLE");
  });

  test("a power-up that the controller takes but does not carry out fails", () => {
    const axis = rig();
    axis.put("CNEN", 0);
    axis.motor.run = () => ({ kind: "accepted" });
    expect(axis.put("CNEN", 1)).toMatchObject({ result: "fault", value: 0 });
  });
});

describe("SPMG", () => {
  test("Move runs one held move and goes back to Pause", () => {
    const axis = rig();
    axis.put("SPMG", "Pause");
    const put = axis.start("VAL", 1);
    axis.clock.advance(1000);
    expect(axis.all("DMOV", "MOVN", "VAL", "RBV")).toEqual({ DMOV: 0, MOVN: 0, VAL: 1, RBV: 0 });
    axis.put("SPMG", "Move");
    expect(axis.outcomeOf(put).result).toBe("ok");
    expect(axis.get("SPMG")).toBe(1);
  });

  test("a held move is checked again when it is released", () => {
    const axis = rig();
    axis.put("SPMG", "Pause");
    const put = axis.start("VAL", 20);
    axis.put("HLM", 10);
    axis.put("SPMG", "Go");
    expect(put.outcome.result).toBe("refused");
    expect(axis.all("DMOV", "LVIO", "VAL")).toEqual({ DMOV: 1, LVIO: 1, VAL: 0 });
    expect(axis.moves()).toEqual([]);
  });

  test("a motor that is killed during a pause ends the move, and Go does not power it", () => {
    const { axis, put } = moving({}, { autoEnable: true });
    axis.put("SPMG", "Pause");
    axis.motor.kill();
    expect(axis.outcomeOf(put).result).toBe("fault");
    axis.put("SPMG", "Go");
    axis.clock.advance(500);
    expect(axis.motor.powered).toBe(false);
  });

  test.each(["JOGF", "HOME"])("%s cannot be held, so it is refused during Pause and DEFER", (field) => {
    const axis = rig();
    axis.put("SPMG", "Pause");
    expect(axis.put(field, 1).message).toContain("SPMG is Pause");
    axis.put("SPMG", "Go");
    axis.put("C:DEFER", 1);
    expect(axis.put(field, 1).message).toContain("DEFER is 1");
  });
});

describe("a jog", () => {
  test("runs at JVEL until it is released", () => {
    const axis = rig({ jvel: 5, jar: 25, dir: 1 });
    const jog = axis.start("JOGF", 1);
    axis.clock.advance(300);
    expect(axis.all("JOGF", "MIP", "VAL", "TDIR")).toEqual({ JOGF: 1, MIP: 1, VAL: 0, TDIR: 1 });
    expect(axis.put("JOGR", 0).result).toBe("ok");
    expect(axis.get("MOVN")).toBe(1);
    axis.put("JOGF", 0, { client: "b" });
    expect(jog.outcome.result).toBe("ok");
    expect(axis.moves()).toMatchObject([{ counts: -50_000, speed: 5, rampMs: 200 }]);
    expect(axis.all("JOGF", "VAL", "SEVR")).toEqual({ JOGF: 0, VAL: axis.get("RBV"), SEVR: 0 });
  });

  test("ends on its soft limit, and cannot go further", () => {
    const axis = rig({ dhlm: 2 });
    expect(axis.put("JOGF", 1)).toMatchObject({ result: "limit", value: 2 });
    expect([axis.get("LVIO"), axis.alarm()]).toEqual([1, "HIGH MAJOR"]);
    expect(axis.put("JOGF", 1).result).toBe("refused");
  });

  test("has no end point without limits, and a far one is cut to what the controller holds", () => {
    const free = rig({ dhlm: 0, dllm: 0 });
    expect(free.put("JOGR", 1).result).toBe("limit");
    expect(free.motor.ran).toMatchObject([{ kind: "jog", direction: -1 }]);
    const far = rig({ dhlm: 1e12 });
    far.put("JOGF", 1);
    expect(far.moves()).toMatchObject([{ counts: 2 ** 35 }]);
  });

  test("that another client stops raises no alarm", () => {
    const axis = rig();
    const jog = axis.start("JOGF", 1);
    axis.clock.advance(100);
    axis.put("STOP", 1, { client: "b" });
    expect([jog.outcome.result, axis.alarm()]).toEqual(["stopped", "NO_ALARM NO_ALARM"]);
  });

  test("with hold lasts while it is repeated, and repeats never restart it", () => {
    const axis = rig();
    const hold = { hold: 0.2 };
    const jog = axis.start("JOGF", 1, hold);
    for (let i = 0; i < 10; i++) {
      axis.clock.advance(150);
      expect(axis.put("JOGF", 1, hold).result).toBe("ok");
    }
    axis.clock.advance(190);
    expect(axis.motor.ran).toHaveLength(1);
    axis.clock.advance(15);
    expect(axis.motor.ran.at(-1).kind).toBe("stop");
    expect(axis.outcomeOf(jog).result).toBe("stopped");
    expect(axis.put("JOGF", 1, hold).message).toContain("write 0");
    expect(axis.put("JOGR", 1, hold).result).toBe("refused");
    expect(axis.moves()).toHaveLength(1);
    axis.put("JOGF", 0);
    axis.put("JOGF", 1, hold);
    expect(axis.moves()).toHaveLength(2);
  });

  test("with hold that was refused does not start when the cause clears", () => {
    const axis = rig();
    axis.put("CNEN", 0);
    expect(axis.put("JOGF", 1, { hold: 1 }).result).toBe("refused");
    axis.put("CNEN", 1);
    expect(axis.put("JOGF", 1, { hold: 1 }).result).toBe("refused");
  });

  test("with hold is stopped when a lost link returns; one without goes on until it is released", () => {
    for (const hold of [1, undefined]) {
      const axis = rig();
      axis.start("JOGF", 1, { hold });
      axis.clock.advance(100);
      axis.motor.dropLink();
      axis.motor.online = true;
      axis.clock.advance(500);
      expect(axis.get("MOVN")).toBe(hold === undefined ? 1 : 0);
      axis.put("JOGF", 0);
      expect(axis.motor.travel).toBeUndefined();
    }
  });
});

describe("homing", () => {
  test("home: none refuses all three fields", () => {
    const axis = rig({}, { home: "none" });
    for (const field of ["HOME", "HOMF", "HOMR"]) expect(axis.put(field, 1).message).toContain("home: none");
    expect(axis.motor.ran).toEqual([]);
  });

  test("a second search is not taken for done on the strength of the first", () => {
    const axis = rig();
    axis.put("HOME", 1);
    axis.motor.setup = { ...axis.motor.setup, startDelayMs: 300 };
    const seen = axis.trace(["HOMED", "HOMR", "SEVR"]);
    const put = axis.start("HOMR", 1);
    axis.clock.advance(310);
    expect(put.outcome).toBeUndefined();
    expect(axis.outcomeOf(put).result).toBe("ok");
    expect(seen).toEqual(["HOMR=1", "HOMED=0", "HOMED=1", "HOMR=0"]);
  });

  test("is exempt from the soft limits, in the controller too", () => {
    const axis = rig({ dllm: 10, dhlm: 20, hvel: 3 }, { controllerLimits: true });
    expect(axis.put("HOME", 1)).toMatchObject({ result: "ok", value: 0 });
    axis.clock.advance(10);
    expect(axis.motor.ran).toMatchObject([
      { kind: "home", speed: 3, limits: { low: undefined, high: undefined } },
      { kind: "setLimits", limits: { low: 10_000, high: 20_000 } },
    ]);
  });

  test("refuses moves until it is over, and is refused during one", () => {
    const { axis, put } = moving();
    expect(axis.put("HOME", 1).result).toBe("refused");
    axis.outcomeOf(put);
    axis.start("HOME", 1);
    expect(axis.put("VAL", 1).message).toContain("homing");
  });
});

describe("a motor that will not stop", () => {
  test("ends the stop and the move as a fault, and DMOV stays 0 while it runs", () => {
    const axis = rig({ dllm: 0, dhlm: 0 });
    const move = axis.start("VAL", 40);
    axis.clock.advance(100);
    axis.motor.brake = () => axis.motor.start(50_000, 1);
    expect(axis.put("STOP", 1)).toMatchObject({
      result: "fault",
      message: expect.stringContaining("not come to rest"),
    });
    expect([move.outcome.result, axis.alarm(), axis.get("DMOV")]).toEqual(["fault", "STATE MAJOR", 0]);
    axis.until(() => axis.get("DMOV") === 1);
    expect(axis.all("VAL", "RESULT")).toEqual({ VAL: 50, RESULT: "fault" });
  });

  test("keeps the first cause of its fault when it is then killed", () => {
    const axis = rig();
    const move = axis.start("VAL", 40);
    axis.clock.advance(100);
    axis.motor.feedRate = 0;
    axis.until(() => axis.get("MIP") === 0x200);
    axis.put("CNEN", 0);
    expect(move.outcome.message).toContain("no progress");
  });
});

describe("a jog is never left running", () => {
  function jogging(options = {}) {
    const axis = rig({ jvel: 1 });
    axis.start("JOGF", 1, options);
    axis.clock.advance(100);
    return axis;
  }

  function reconnect(axis) {
    axis.motor.dropLink();
    axis.motor.online = true;
    axis.clock.advance(200);
  }

  test("by a move that replaced it, but was lost with the link", () => {
    const axis = jogging({ hold: 1 });
    axis.start("VAL", -1);
    reconnect(axis);
    expect(axis.motor.travel).toBeUndefined();
  });

  test("by a move that replaced it, but was still queued at shutdown", () => {
    const axis = jogging();
    axis.start("VAL", 30);
    axis.db.close();
    axis.clock.advance(200);
    expect(axis.motor.travel).toBeUndefined();
  });

  test.each([
    ["held", (axis) => axis.put("C:DEFER", 1)],
    ["refused", (axis) => Object.assign(axis.motor, { refusal: "no" })],
  ])("after a reconnection, by a move that is %s", (_name, arrange) => {
    const axis = jogging();
    reconnect(axis);
    arrange(axis);
    axis.start("VAL", -1);
    axis.clock.advance(200);
    expect(axis.motor.travel).toBeUndefined();
  });

  test("by a release that reaches a restarted IOC", () => {
    const axis = rig({}, {}, jogging());
    expect(axis.put("JOGF", 0).result).toBe("ok");
    expect(axis.motor.travel).toBeUndefined();
  });

  test("but a release leaves alone a motion that another host began, even after a refused jog", () => {
    const axis = rig();
    Object.assign(axis.motor, { refusal: "a motion program is running" }).start(40_000, 1);
    axis.clock.advance(500);
    expect([axis.put("JOGF", 1).result, axis.put("JOGF", 0).result]).toEqual(["refused", "ok"]);
    expect(axis.motor.ran).toEqual([]);
  });
});

test("shutdown ends pending puts, stops a jog and lets a move run", () => {
  const { axis, put } = moving();
  axis.db.close();
  const jogged = rig();
  const jog = jogged.start("JOGF", 1);
  jogged.clock.advance(100);
  jogged.db.close();
  for (const each of [axis, jogged]) each.clock.advance(5000);
  expect([put.outcome.result, jog.outcome.result]).toEqual(["shutdown", "shutdown"]);
  expect(axis.motor.position).toBe(20_000);
  expect(jogged.motor.position).toBeLessThan(2000);
  expect([axis.alarm(), axis.put("VAL", 1).result]).toEqual(["COMM INVALID", "shutdown"]);
});
