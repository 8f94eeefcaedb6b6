import type { Command } from "commander";
import type { MetaPayload, ValuePayload } from "../../protocol/mqtt/payloads.js";
import { clientCommand, withIoc } from "./client/command.js";
import type { ClientFlags } from "./client/connection.js";
import { requirePvs } from "./client/names.js";
import { readingJson, readingText } from "./client/show.js";
import { examples } from "./examples.js";
import { stopSignal } from "./exit.js";
import { widest } from "./table.js";

function timeOfDay(unixMs: number): string {
  const time = new Date(unixMs);
  return `${time.toTimeString().slice(0, 8)}.${String(time.getMilliseconds()).padStart(3, "0")}`;
}

const monitor = (names: readonly string[], flags: ClientFlags): Promise<void> =>
  withIoc(flags, async (ioc) => {
    const stopped = stopSignal();
    const width = widest(names);
    const watched = (await requirePvs(ioc, names)).map((pv, i) => ({ pv, name: names[i] ?? pv.name }));
    const byTopic = (tree: "meta" | "json") => new Map(watched.map((one) => [ioc.topics.pv(tree, one.pv.name), one]));
    const [described, read] = [byTopic("meta"), byTopic("json")];
    // Units and precision can change while it runs.
    await ioc.watch<MetaPayload>([...described.keys()], (pv, topic) =>
      Object.assign(described.get(topic) ?? {}, { pv }),
    );
    await ioc.watch<ValuePayload>([...read.keys()], (reading, topic) => {
      const { pv, name } = read.get(topic) ?? {};
      if (pv === undefined || name === undefined) return;
      if (flags.json) console.log(readingJson(name, reading, pv));
      else console.log(`${name.padEnd(width)}  ${readingText(reading, pv).padEnd(14)}  ${timeOfDay(reading.time)}`);
    });
    await Promise.race([stopped, ioc.lost]);
  });

export function register(program: Command): void {
  clientCommand(program, "monitor")
    .description("print PVs each time that they change, until Ctrl-C")
    .argument("<pv...>", "PV names")
    .addHelpText("after", examples(["monitor AXIS1:RBV AXIS1:DMOV", "watch a move"]))
    .action(monitor);
}
