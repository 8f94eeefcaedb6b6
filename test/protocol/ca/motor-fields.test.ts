import { expect, test } from "vitest";
import { startTestIoc } from "../../support/ioc.js";
import { DOUBLE, ENUM, GR, SHORT, STRING } from "./client.js";
import { circuitOver } from "./serving.js";

test("every field of an axis is the same PV under both spellings", async () => {
  const { db } = await startTestIoc({ axes: 1 });
  const { client } = circuitOver(db);
  const describe = async (name) => {
    const channel = await client.open(name);
    return [channel.type, channel.rights, await channel.get(STRING)];
  };
  const fields = db.find("AXIS1").record.listed.map(({ field }) => field);
  expect(fields.length).toBeGreaterThan(80);
  for (const field of fields) expect(await describe(`AXIS1.${field}`), field).toEqual(await describe(`AXIS1:${field}`));
});

// ophyd-async's Motor refuses to connect unless each field has the kind of type, and each menu the labels, that it declares.
test("the fields of ophyd-async's Motor have the motor record's native types and labels", async () => {
  const { client } = circuitOver((await startTestIoc({ axes: 1 })).db);
  const expected = [
    [DOUBLE, "VAL RBV OFF VELO VMAX ACCL RDBD LLM HLM DLLM DHLM"],
    [SHORT, "PREC DMOV HLS LLS STOP"],
    [STRING, "EGU OUT"],
    [ENUM, "FOFF", ["Variable", "Frozen"]],
    [ENUM, "SET", ["Use", "Set"]],
  ];
  for (const [type, fields, labels] of expected) {
    for (const field of fields.split(" ")) {
      const channel = await client.open(`AXIS1.${field}`);
      expect([field, channel.type, (await channel.read(GR + type)).labels]).toEqual([field, type, labels]);
    }
  }
});
