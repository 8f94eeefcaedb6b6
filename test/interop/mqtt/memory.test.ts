import { generate } from "mqtt-packet";
import { expect, it } from "vitest";
import { LIMITS } from "../../../protocol/mqtt/index.js";
import { serveCli } from "../../support/cli.js";
import { publishPacket, WireClient } from "../../support/mqtt.js";

const HEAP_MIB = 192;
const numbered = (count, make) => Array.from({ length: count }, (_, i) => make(i));

it(`still moves an axis within a heap of ${HEAP_MIB} MiB, while clients press on its limits`, async () => {
  const ioc = await serveCli(["demo"], { env: { NODE_OPTIONS: `--max-old-space-size=${HEAP_MIB}` } });
  const connect = async () => {
    const client = WireClient.at(ioc.ports.mqtt);
    expect(await client.logIn()).toBe(0);
    return client;
  };
  const operator = await (await connect()).watch("pmac/reply/AXIS1/VAL");

  let granted = 0;
  for (let round = 0; round < 8; round++) {
    const deep = numbered(2000, (i) => `${round}.${i}${"/abcd".repeat(LIMITS.topicLevels - 1)}`);
    granted += (await (await connect()).subscribe(...deep)).filter((code) => code !== 128).length;
  }
  expect(granted).toBe(Math.floor((LIMITS.subscriptions - 1) / LIMITS.topicLevels));

  const unfinished = generate(publishPacket("big", Buffer.alloc(LIMITS.packetBytes - 9))).subarray(0, -1);
  const fitting = Math.floor(LIMITS.heldBytes / unfinished.length);
  const senders = await Promise.all(numbered(2 * fitting, connect));
  for (const { stream } of senders) stream.write(unfinished);
  await expect
    .poll(() => senders.filter(({ closed }) => !closed).length, { timeout: 90_000 })
    .toBeLessThanOrEqual(fitting);

  operator.publish("pmac/put/AXIS1/VAL", "1");
  await expect.poll(() => operator.json("pmac/reply/AXIS1/VAL").at(-1)).toMatchObject({ state: "done", value: 1 });
  expect(ioc.stdout + ioc.stderr).toContain(`past the limit of ${LIMITS.heldBytes} bytes`);
});
