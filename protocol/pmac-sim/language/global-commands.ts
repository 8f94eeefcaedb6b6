import { motorStatus } from "../motion/readings.js";
import { MOTOR_COUNT, SYSTEM_COUNT } from "../options.js";
import { type Addressing, action, type Context, query, type Run, type Syntax, syntax } from "./command.js";
import { type Reading, readFollowingError, readPosition, readVelocity } from "./motor-commands.js";
import { inRange } from "./scanner.js";

const addressing =
  (key: keyof Addressing, low: number, high: number): Syntax["parse"] =>
  (_, match) => {
    const number = inRange(Number(match[1]), low, high);
    return {
      kind: "query",
      run: ({ port }) => {
        port[key] = number;
      },
    };
  };

// biome-ignore format: table
export const GLOBAL_COMMANDS: readonly Syntax[] = [
  syntax(/# *(\d+)/, addressing("motor", 1, MOTOR_COUNT)),
  syntax(/## *(\d+)/, addressing("group", 0, 3)),
  syntax(/& *(\d+)/, addressing("system", 1, SYSTEM_COUNT)),
  syntax(/##/, query(({ port }) => String(port.group))),
  syntax(/#/, query(({ port }) => String(port.motor))),
  syntax(/&/, query(({ port }) => String(port.system))),
  syntax(/\?\?\?/, query(({ controller }) => controller.status)),
  syntax(/VER(?:SION)?/, query(() => "1.947  ")),
  syntax(/TYPE/, query(() => "TURBO2, X4")),
  syntax(/CPU/, query(() => "DSP56321")),
  syntax(/CID/, query(() => "603382")),
  syntax(/SAVE/, action(({ controller }) => controller.save())),
  syntax(/\$\$\$(?!\*)/, action(({ controller }) => controller.reset())),
];

const ofGroup =
  (read: Reading) =>
  ({ controller, port }: Context): string =>
    controller.motors
      .slice(8 * port.group, 8 * port.group + 8)
      .map((motor) => read(motor, controller))
      .join(" ");

/** Control characters that answer with one line, by their codes. */
export const CONTROL_REPORTS: Readonly<Record<number, (context: Context) => string | undefined>> = {
  2: ofGroup(motorStatus),
  3: ({ controller }) => controller.systems.map((system) => system.status).join(" "),
  6: ofGroup(readFollowingError),
  7: ({ controller }) => (controller.quirks.has("noGlobalReport") ? undefined : controller.status),
  16: ofGroup(readPosition),
  22: ofGroup(readVelocity),
};

/** Control characters that act, by their codes. */
export const CONTROL_ACTIONS: Readonly<Record<number, Run>> = {
  1: ({ controller }) => controller.abortAll(),
  4: ({ controller }) => controller.plcs.disableAll(),
  11: ({ controller }) => controller.killAll(),
};
