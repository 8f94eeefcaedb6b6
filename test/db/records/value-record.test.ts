import { describe, expect, test } from "vitest";
import { Change, LINK_DOWN } from "../../../db/index.js";
import { labelSettings } from "../../../db/records/fields.js";
import { databaseOf } from "../../support/database.js";

function recordOf(type, settings = {}, options = {}, services = {}) {
  const { db, records, put, services: used } = databaseOf([{ name: "R", type, settings, ...options }], services);
  const [record] = records;
  const alarm = () => `${record.val.alarm.status} ${record.val.alarm.severity}`;
  const watch = (mask, name = "R") => {
    const seen = [];
    db.find(name).monitor((pv, changes) => changes & mask && seen.push(pv.value));
    return seen;
  };
  return { db, record, put, alarm, watch, log: used.log };
}

/** A store whose saves wait for `finish`. */
function slowStore(disk = {}) {
  const waiting = [];
  return {
    disk,
    load: (name) => disk[name],
    save: (name, saved, done) => waiting.push({ name, saved, done }),
    finish(failure = undefined) {
      while (waiting.length > 0) {
        const { name, saved, done } = waiting.shift();
        if (failure === undefined) disk[name] = JSON.parse(JSON.stringify(saved));
        done(failure);
      }
    },
  };
}

const LIMITS = { hihi: 90, high: 70, low: -70, lolo: -90, hhsv: 2, hsv: 1, lsv: 1, llsv: 2 };

describe("alarms", () => {
  test("a record is undefined until it has a value", async () => {
    const { db, put, alarm } = recordOf("ao");
    expect([alarm(), db.find("R.UDF").value, db.find("R.SEVR").value]).toEqual(["UDF INVALID", 1, 3]);
    await put("R", 0);
    expect([alarm(), db.find("R.UDF").value, db.find("R.SEVR").value]).toEqual(["NO_ALARM NO_ALARM", 0, 0]);
  });

  // biome-ignore format: one row for each side
  test.each([
    [69.9, "NO_ALARM NO_ALARM"], [70, "HIGH MINOR"], [89.9, "HIGH MINOR"], [90, "HIHI MAJOR"],
    [-69.9, "NO_ALARM NO_ALARM"], [-70, "LOW MINOR"], [-90, "LOLO MAJOR"],
  ])("%d raises %s", async (value, expected) => {
    const { put, alarm } = recordOf("ai", LIMITS);
    await put("R", value);
    expect(alarm()).toBe(expected);
  });

  test("a limit with no severity raises nothing and is not shown", () => {
    const { record, alarm } = recordOf("longin", { val: 100, hihi: 90, low: 5, lsv: 1 });
    expect(alarm()).toBe("NO_ALARM NO_ALARM");
    expect(record.val.meta.alarmLimits).toEqual({ low: 5 });
  });

  test("hysteresis delays the end of an alarm but not its start", () => {
    const { record } = recordOf("ai", { ...LIMITS, hyst: 5 });
    const statuses = [66, 70, 65, 64.9, 66, 91, 86, 84, -70, -66, -64].map((value) => {
      record.set(value);
      return record.val.alarm.status;
    });
    expect(statuses.join(" ")).toBe("NO_ALARM HIGH HIGH NO_ALARM NO_ALARM HIHI HIHI HIGH LOW LOW NO_ALARM");
  });

  test("moving a limit past the value raises the alarm at once, and fires no value monitor", async () => {
    const { put, alarm, watch } = recordOf("ao", { ...LIMITS, val: 50 });
    const [alarms, values, severities] = [watch(Change.ALARM), watch(Change.VALUE), watch(Change.VALUE, "R.SEVR")];
    await put("R.HIGH", 40);
    expect([alarm(), alarms, values, severities]).toEqual(["HIGH MINOR", [50], [], [1]]);
  });

  test("each state has its own severity", async () => {
    const { put, alarm } = recordOf("mbbo", { ...labelSettings("mbbo", ["Off", "On", "Tripped"]), twsv: 2 });
    await put("R", "Tripped");
    expect(alarm()).toBe("STATE MAJOR");
    await put("R", "On");
    expect(alarm()).toBe("NO_ALARM NO_ALARM");
  });

  test("a value that cannot be trusted stays INVALID, whatever the limits, until the next reading", async () => {
    const { record, put, alarm } = recordOf("ai", LIMITS, { kind: "variable" });
    expect(record.val.value).toBeNull();
    record.set(95);
    record.invalidate(LINK_DOWN);
    await put("R.HHSV", "MINOR");
    expect([record.val.value, alarm(), record.readback("VAL")]).toEqual([95, "COMM INVALID", null]);
    record.set(95);
    expect(alarm()).toBe("HIHI MINOR");
  });

  test("a reading that is not a number is INVALID", () => {
    const { record, alarm } = recordOf("ai", {}, { kind: "variable" });
    record.set(Number.NaN);
    expect(alarm()).toBe("UDF INVALID");
  });
});

describe("drive limits", () => {
  test("a soft record clamps, and says so", async () => {
    const { put } = recordOf("ao", { drvl: -5, drvh: 5 });
    expect(await put("R", 7)).toMatchObject({
      result: "ok",
      value: 5,
      message: "R: 7 was clamped to the drive limit of 5",
    });
    expect(await put("R", -7)).toMatchObject({ result: "ok", value: -5 });
    expect(await put("R", 5)).toMatchObject({ result: "ok", value: 5, message: "" });
  });

  test("they do not apply unless DRVH is above DRVL", async () => {
    expect((await recordOf("longout", { drvl: 5, drvh: 5 }).put("R", 7)).value).toBe(7);
  });

  test("a variable refuses instead of clamping, and no client can widen its limits", async () => {
    const written = [];
    const write = (value, put) => written.push(value) && put.end("ok");
    const { put } = recordOf("ao", { drvl: 0, drvh: 5 }, { kind: "variable", write });
    expect(await put("R", 5.1)).toMatchObject({
      result: "refused",
      message: "R: 5.1 is outside the write limits of 0 to 5",
    });
    expect((await put("R.DRVH", 10)).result).toBe("denied");
    expect((await put("R", 5)).result).toBe("ok");
    expect(written).toEqual([5]);
  });
});

describe("monitors", () => {
  test("each deadband counts from the last value that passed it", () => {
    const { record, watch } = recordOf("ai", { val: 0, mdel: 1, adel: 3 });
    const [values, archived] = [watch(Change.VALUE), watch(Change.LOG)];
    for (const value of [0.6, 1, 1.2, 2, 3.1, 3.1]) record.set(value);
    expect([values, archived]).toEqual([[1.2, 3.1], [3.1]]);
  });

  test("a value that is written again fires only with a negative deadband, or in a waveform", async () => {
    const fired = async (type, settings) => {
      const { put, watch } = recordOf(type, settings);
      const values = watch(Change.VALUE);
      await put("R", 1);
      await put("R", 1);
      return values.length;
    };
    expect([await fired("ao", {}), await fired("ao", { mdel: -1 }), await fired("waveform", {})]).toEqual([1, 2, 2]);
  });

  test("a change of units or precision fires the property monitors, and a new label can be written", async () => {
    const analog = recordOf("ao", { val: 1 });
    const changes = analog.watch(Change.PROPERTY);
    for (const [field, value] of Object.entries({ EGU: "mm", PREC: 2, HYST: 1 })) await analog.put(`R.${field}`, value);
    expect(changes).toHaveLength(2);
    expect(analog.db.find("R.HIHI").meta).toMatchObject({ units: "mm", precision: 2 });
    const binary = recordOf("bo");
    await binary.put("R.ONAM", "Open");
    expect((await binary.put("R", "Open")).value).toBe(1);
  });
});

describe("other fields", () => {
  test("a waveform shows its room, its length and its element type", async () => {
    const { db, put } = recordOf("waveform", {}, { val: { type: "long", elements: 4 } });
    const fields = ["NELM", "NORD", "FTVL"].map((field) => db.find(`R.${field}`));
    await put("R", [1, 2]);
    expect(fields.map(({ value, meta }) => meta.labels?.[value] ?? value)).toEqual([4, 2, "LONG"]);
    expect(recordOf("ao").db.find("R.NELM")).toBeUndefined();
  });

  test("PROC stores the value again under the present drive limits, with a new time", async () => {
    let now = 1000;
    const { record, put } = recordOf("ao", { val: 9 }, {}, { clock: { now: () => now, monotonic: () => 0 } });
    await put("R.DRVH", 5);
    now = 2000;
    await put("R.PROC", 1);
    expect([record.val.value, record.val.time]).toEqual([5, 2000]);
  });

  test("PROC never makes up a value, and only soft records have it", async () => {
    const { put, alarm } = recordOf("ao");
    expect([(await put("R.PROC", 1)).result, alarm()]).toEqual(["refused", "UDF INVALID"]);
    expect(recordOf("bo", {}, { kind: "controller", write: () => {} }).db.find("R.PROC")).toBeUndefined();
  });

  test.each(["constructor", "__proto__", "val", "ZNAM"])("an ao has no field %s", (field) => {
    expect(recordOf("ao").db.find(`R.${field}`)).toBeUndefined();
  });
});

describe("saved values", () => {
  async function afterRestart(options, configured, puts, reconfigured = configured) {
    const store = slowStore();
    const { put } = recordOf("ao", configured, options, { store });
    const outcomes = Object.entries(puts).map(([name, value]) => put(name, value));
    store.finish();
    await Promise.all(outcomes);
    return recordOf("ao", reconfigured, options, { store });
  }

  test("settings come back, and VAL only with save", async () => {
    const puts = { R: 7, "R.EGU": "mm" };
    const kept = (await afterRestart({ save: true }, { val: 1 }, puts)).record.val;
    const forgotten = (await afterRestart({}, { val: 1 }, puts)).record.val;
    expect([kept.value, kept.meta.units, forgotten.value, forgotten.meta.units]).toEqual([7, "mm", 1, "mm"]);
  });

  test("an edit of the config wins over the saved value, with a warning", async () => {
    const { record, log } = await afterRestart({ save: true }, { val: 1 }, { R: 7 }, { val: 2 });
    expect(record.val.value).toBe(2);
    expect(log.lines).toEqual([expect.stringMatching(/^warn: R: the saved val of 7 is not used/)]);
  });

  test("a put is done only once it is on disk", async () => {
    const store = slowStore();
    const { db, put } = recordOf("ao", {}, { save: true }, { store });
    const outcome = put("R", 7);
    expect(await Promise.race([outcome, "waiting"])).toBe("waiting");
    store.finish();
    expect([(await outcome).result, store.disk.R.values, db.find("R").value]).toEqual(["ok", { val: 7 }, 7]);
  });

  test("a put that cannot be saved fails with the reason, and the record returns to what the disk holds", async () => {
    const store = slowStore();
    const { record, put } = recordOf("ao", { val: 1, egu: "mm" }, { save: true }, { store });
    const outcomes = Promise.all([put("R", 7), put("R.EGU", "um")]);
    store.finish("the disk is full");
    const failure = { result: "refused", message: "R: the value could not be saved: the disk is full" };
    expect(await outcomes).toMatchObject([failure, failure]);
    expect([record.val.value, record.val.meta.units]).toEqual([1, "mm"]);
  });

  test("a saved value that was lost is INVALID, across restarts, until it has been written and saved", async () => {
    const store = slowStore({ R: { values: {}, configured: {}, lost: true } });
    const start = (save = true) => recordOf("ao", { val: 1 }, { save }, { store });
    const write = ({ put }, name, value, failure = undefined) => {
      const outcome = put(name, value);
      store.finish(failure);
      return outcome;
    };
    expect(start(false).alarm()).toBe("NO_ALARM NO_ALARM");
    const first = start();
    await write(first, "R.EGU", "mm");
    await write(first, "R", 7, "the disk is full");
    expect([first.alarm(), start().alarm()]).toEqual(["UDF INVALID", "UDF INVALID"]);
    await write(first, "R", 7);
    expect([first.alarm(), start().alarm(), start().record.val.value]).toEqual([
      "NO_ALARM NO_ALARM",
      "NO_ALARM NO_ALARM",
      7,
    ]);
  });

  test("a first value that cannot be saved is not shown", async () => {
    const store = slowStore();
    const { record, put, alarm } = recordOf("ao", {}, { save: true }, { store });
    const outcome = put("R", 7);
    store.finish("the disk is full");
    expect([(await outcome).result, record.val.value, alarm()]).toEqual(["refused", 0, "UDF INVALID"]);
  });

  test.each([{ val: "7" }, { val: [7] }, { hsv: 9 }, { nosuch: 1 }, { HSV: 1 }])(
    "a hand-edited %j is not used",
    (values) => {
      const store = slowStore({ R: { values, configured: { val: 1 } } });
      const { db, log } = recordOf("ao", { val: 1 }, { save: true }, { store });
      expect([db.find("R").value, db.find("R.HSV").value, log.lines.length]).toEqual([1, 0, 1]);
    },
  );
});
