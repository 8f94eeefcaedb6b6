import { resolve } from "node:path";
import { type Command, Option } from "commander";
import type { Config } from "../config/index.js";
import { examples } from "./examples.js";
import { UsageError } from "./exit.js";
import { type ServeFlags, serveCommand } from "./serve/flags.js";

interface RunFlags extends ServeFlags {
  readonly sim?: boolean;
  readonly host?: string;
}

/** A rehearsal has the real IOC's PV names, so nothing beyond this machine may find it, and it may save nothing. */
function rehearsal(config: Config, flags: RunFlags): [Config, ServeFlags] {
  if (flags.bind !== undefined) console.error("pmac-ioc: --bind is ignored, since --sim serves on 127.0.0.1 only");
  if (flags.stateDir !== undefined) console.error("pmac-ioc: --state-dir is ignored, since --sim saves nothing");
  Object.assign(process.env, {
    EPICS_CAS_INTF_ADDR_LIST: "127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST: "127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST: "NO",
  });
  const controllers = config.controllers.map((controller) => ({ ...controller, sim: true }));
  return [
    { ...config, controllers, stateDir: undefined, uplinks: [] },
    { ...flags, bind: "127.0.0.1", stateDir: undefined },
  ];
}

async function run(file: string | undefined, flags: RunFlags): Promise<void> {
  const { host } = flags;
  if ((file === undefined) === (host === undefined)) {
    throw new UsageError("run takes either a config file or --host; `pmac-ioc demo` needs neither");
  }
  const [{ loadConfig }, { serve }] = await Promise.all([import("../config/index.js"), import("./serve/serve.js")]);
  if (file === undefined) {
    const { discover } = await import("./serve/discover.js");
    const origin = `run --host ${host}`;
    return serve(await discover(String(host), origin), flags, { origin });
  }
  const config = loadConfig(file);
  const [served, servedFlags] = flags.sim ? rehearsal(config, flags) : [config, flags];
  return serve(served, servedFlags, { origin: resolve(file) });
}

export function register(program: Command): void {
  const help = examples(
    ["run ioc.yaml --sim", "rehearse a config"],
    ["run ioc.yaml", "serve it"],
    ["run --host 192.0.2.10", "serve AXISn, in counts, for each activated motor"],
  );
  serveCommand(program, "run")
    .description("serve a config file, or one controller with no file")
    .argument("[file]", "a YAML or JSON config")
    .option("--sim", "put a simulator in each controller's place; stay on loopback and save nothing")
    .addOption(new Option("--host <host[:port]>", "the controller to serve, in place of a file").conflicts("sim"))
    .addHelpText("after", help)
    .action(run);
}
