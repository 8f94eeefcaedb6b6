import type { Command } from "commander";
import type { ValuePayload } from "../../protocol/mqtt/payloads.js";
import { clientCommand, withIoc } from "./client/command.js";
import type { ClientFlags } from "./client/connection.js";
import { findPvs, unknownName } from "./client/names.js";
import { readingJson, readingText } from "./client/show.js";
import { examples } from "./examples.js";
import { fail } from "./exit.js";
import { widest } from "./table.js";

const get = (names: readonly string[], flags: ClientFlags): Promise<void> =>
  withIoc(flags, async (ioc) => {
    const pvs = await findPvs(ioc, names);
    const topics = pvs.flatMap((pv) => (pv === undefined ? [] : [ioc.topics.pv("json", pv.name)]));
    const readings = topics.length > 0 ? await ioc.retained<ValuePayload>(topics) : undefined;
    for (const [i, name] of names.entries()) {
      const pv = pvs[i];
      const reading = pv && readings?.get(ioc.topics.pv("json", pv.name));
      if (pv === undefined) fail(await unknownName(ioc, name));
      else if (reading === undefined) fail(`${name}: this broker does not carry the json tree`);
      else if (flags.json) console.log(readingJson(name, reading, pv));
      else console.log(`${name.padEnd(widest(names))}  ${readingText(reading, pv)}`);
    }
  });

export function register(program: Command): void {
  const help = examples(
    ["get AXIS1:RBV AXIS1:STATE", "where the axis is, and what it is doing"],
    ["get AXIS1.RBV --json", "with its time and alarm, for a script"],
  );
  clientCommand(program, "get")
    .description("print the name, value and units of PVs")
    .argument("<pv...>", "PV names")
    .addHelpText("after", help)
    .action(get);
}
