import { fileURLToPath } from "node:url";
import { tool } from "../../support/tools.js";
import { connectTo, OURS, STEP_MM, startSimulators } from "../contenders.js";
import { outputOf, owning } from "../processes.js";
import { clientEnv } from "./catime.js";

const SCRIPT = fileURLToPath(new URL("step-scan.py", import.meta.url));

export async function stepScan({ contenders, scale, record }) {
  for (const contender of contenders) {
    await owning(async (own) => {
      const ioc = await contender.start(own, await startSimulators(own));
      await connectTo(own, ioc, "CA");
      const args = [SCRIPT, ioc.axis(1), String(STEP_MM), String(Math.ceil(100 * scale))];
      const printed = await outputOf(tool("python"), args, await clientEnv(own, ioc.ports.ca));
      record("step scan", contender === OURS ? "CA" : contender.name, Number(/a second: (\S+)/.exec(printed)[1]));
    });
  }
}
