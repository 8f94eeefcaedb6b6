import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { spawnProgram } from "../../support/cli.js";
import { freePort } from "../../support/free-port.js";
import { tool } from "../../support/tools.js";
import { until } from "../../support/until.js";

const START_MS = 30_000;

/** Mosquitto as the site's broker, on one port however often it is killed and started. */
export async function siteMosquitto(folder) {
  const port = await freePort();
  const file = join(folder, "mosquitto.conf");
  writeFileSync(file, `listener ${port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n`);
  let run;
  const start = async () => {
    run = spawnProgram([tool("mosquitto"), "-c", file]);
    if (!(await until(() => / running/.test(run.stderr), START_MS))) throw new Error(`no broker: ${run.stderr}`);
  };
  await start();
  return { port, start, kill: () => run.stop("SIGKILL") };
}
