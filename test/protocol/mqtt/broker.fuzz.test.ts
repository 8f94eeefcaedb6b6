import fc from "fast-check";
import { generate } from "mqtt-packet";
import { expect, it } from "vitest";
import { connectPacket, publishPacket, subscribePacket } from "../../support/mqtt.js";
import { startRig } from "./rig.js";

const level = fc.constantFrom(
  "pmac",
  "put",
  "pv",
  "AXIS1",
  "VAL",
  "#",
  "+",
  "",
  "$SYS",
  "__proto__",
  "a#",
  "/".repeat(120),
);
const topic = fc.oneof(
  fc.array(level, { minLength: 1, maxLength: 4 }).map((levels) => levels.join("/")),
  fc.constant("pmac/put/AXIS1"),
);
const messageId = fc.integer({ min: 1, max: 3 });
const topics = fc.array(topic, { minLength: 1, maxLength: 3 });
const flags = fc.record({ qos: fc.nat(2), retain: fc.boolean(), dup: fc.boolean(), messageId });
const will = fc.option(
  fc.record({ topic: topic.filter(Boolean), payload: fc.constant("1"), qos: fc.nat(2), retain: fc.boolean() }),
  { nil: undefined },
);
const connect = will.map((last) => connectPacket({ will: last }));
const packet = fc.oneof(
  connect,
  fc.tuple(topic, flags).map(([to, how]) => publishPacket(to, "1", how)),
  topics.map((filters) => subscribePacket(filters)),
  topics.map((unsubscriptions) => ({ cmd: "unsubscribe", messageId: 1, unsubscriptions })),
  fc.record({
    cmd: fc.constantFrom("puback", "pubrec", "pubrel", "pubcomp", "pingreq", "pingresp", "disconnect"),
    messageId,
  }),
);
const flips = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 });

it(
  "outlives whatever a viewer sends, moves nothing for it, and forgets it when it leaves",
  async () => {
    const { axis, broker, open, watching } = await startRig({ axes: 1 });
    const bystander = await watching("pmac/pv/AXIS1/RBV");
    const property = fc.asyncProperty(connect, fc.array(packet), flips, async (first, rest, damage) => {
      const bytes = Buffer.concat([first, ...rest].map((one) => generate(one)));
      for (const [at, byte] of damage) bytes[at % bytes.length] = byte;
      const { stream } = open("192.0.2.7");
      stream.write(bytes);
      for (let turn = 0; turn < 4 * rest.length + 8; turn++) await new Promise(setImmediate);
      stream.destroy();
      await bystander.settle();
      expect(axis.writes).toEqual([]);
    });
    await fc.assert(property, { seed: 8883, numRuns: Math.min(Number(process.env.FUZZ_RUNS ?? 150), 20_000) });
    await expect.poll(() => broker.callers).toHaveLength(1);
    expect(bystander.texts("pmac/pv/AXIS1/RBV")).toEqual(["0"]);
  },
  process.env.FUZZ_RUNS ? 0 : undefined,
);
