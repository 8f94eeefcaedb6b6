/** EPICS Base's own benchmark of a Channel Access server, against one `ao` in its `softIoc` and in ours. */
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort } from "../../support/free-port.js";
import { tool } from "../../support/tools.js";
import { connectTo, startOurs, startSimulators } from "../contenders.js";
import { newFolder, outputOf, owning, reach, start } from "../processes.js";

const PER_OPERATION = /Per Op, +([\d.]+) uS/;

/** The heading of each figure. Those that stand once for each DBR type give a sample each. */
const FIGURES = {
  "catime connect": "Channel Connect Test",
  "catime put": "async put test",
  "catime get": "async get test",
  "catime round trip": "synch get test",
};

/** The environment of a libca client. Holding the repeater's port keeps it from starting one, which would outlive it. */
export async function clientEnv(own, port) {
  const socket = own(createSocket("udp4"));
  await once(socket.bind(0, "127.0.0.1"), "listening");
  return { EPICS_CA_SERVER_PORT: port, EPICS_CA_REPEATER_PORT: socket.address().port };
}

async function measure(own, port, name, { scale, record }) {
  const env = await clientEnv(own, port);
  const run = () => outputOf(tool("catime"), ["SCRATCH", String(Math.ceil(10_000 * scale))], env);
  await run();
  const report = await run();
  for (const [figure, heading] of Object.entries(FIGURES)) {
    const parts = report.split(heading).slice(1);
    record(figure, name, ...parts.map((part) => 1000 / Number(PER_OPERATION.exec(part)[1])));
  }
}

export async function catime(bench) {
  await owning(async (own) => {
    const [port, file] = [await freePort(), join(newFolder(), "records.db")];
    writeFileSync(file, 'record(ao, "SCRATCH") {}\n');
    own(start(tool("softIoc"), ["-S", "-d", file], { EPICS_CA_SERVER_PORT: port, EPICS_CA_REPEATER_PORT: 9 }));
    (await reach(port)).destroy();
    await measure(own, port, "softIoc", bench);
  });
  await owning(async (own) => {
    const ioc = await startOurs(own, await startSimulators(own), { records: [{ name: "SCRATCH", type: "ao" }] });
    await connectTo(own, ioc, "CA");
    await measure(own, ioc.ports.ca, "CA", bench);
  });
}
