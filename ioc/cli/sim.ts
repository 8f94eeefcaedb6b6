import { type Command, Option } from "commander";
import type { SimulatorOptions } from "../../protocol/pmac-sim/index.js";
import { counted } from "./contents.js";
import { examples } from "./examples.js";
import { stopSignal } from "./exit.js";
import { MAX_PORT, number, wholeNumber } from "./numbers.js";
import { notEmpty } from "./serve/flags.js";

const MAX_LATENCY_MS = 60_000;
/** The range of a Turbo PMAC's position registers. */
const MAX_TRAVEL = 2 ** 36;

interface SimFlags
  extends Pick<SimulatorOptions, "port" | "transport" | "latency" | "itemLatency" | "travel" | "dither" | "trace"> {
  readonly bind: string;
  readonly motors: number;
}

async function sim({ bind, ...options }: SimFlags): Promise<void> {
  const stopped = stopSignal();
  const { startSimulator } = await import("../../protocol/pmac-sim/index.js");
  const simulator = await startSimulator({ ...options, host: bind });
  const address = `${simulator.host}:${simulator.port}`;
  process.stdout.on("error", () => {});
  console.log(`Simulated PMAC listening on ${address}, with ${counted(options.motors, "motor")}`);
  if (options.transport === "ethernet") console.log(`Serve it with: pmac-ioc run --host ${address}`);
  console.log("Ctrl-C stops the simulator.");
  await stopped;
  await simulator.close();
}

export function register(program: Command): void {
  const help = examples(
    ["sim --trace", "show what a client sends"],
    ["sim --motors 32 --latency 1", "a full controller that takes 1 ms to answer"],
    ["sim --travel 50000", "with limit switches"],
  );
  const milliseconds = number(0, MAX_LATENCY_MS);
  program
    .command("sim")
    .description("run a simulated controller alone, for any PMAC software")
    .option("--port <port>", "the TCP port; 0 is any free one", wholeNumber(0, MAX_PORT), 1025)
    .option("--bind <address>", "the address to listen on", notEmpty, "127.0.0.1")
    .addOption(new Option("--transport <kind>", "how it is reached").choices(["ethernet", "ascii"]).default("ethernet"))
    .option("--motors <count>", "how many motors are activated, with loops closed, at 0", wholeNumber(0, 32), 8)
    .option("--latency <ms>", "the time that each request takes", milliseconds)
    .option("--item-latency <ms>", "further time for each value in a reply", milliseconds)
    .option("--travel <counts>", "put limit switches at plus and minus this position", number(1, MAX_TRAVEL))
    .option("--dither <counts>", "servo dither, either way", number(0, MAX_TRAVEL))
    .option("--trace", "print each request, reply and event")
    .addHelpText("after", help)
    .action(sim);
}
