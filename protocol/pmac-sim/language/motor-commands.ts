import type { Controller } from "../controller.js";
import type { Goal } from "../motion/course.js";
import type { Motor } from "../motion/motor.js";
import { measuredVelocity, motorStatus } from "../motion/readings.js";
import { ERR, Refusal } from "../refusal.js";
import { IXX } from "../settings.js";
import { type Command, type Syntax, syntax } from "./command.js";
import { formatNumber } from "./numbers.js";
import type { Scanner } from "./scanner.js";

export type Reading = (motor: Motor, controller: Controller) => string;

const SERVO_UNITS_PER_MS = 8388608;

/** A function of the time, so that `P` and `F` in one request agree. */
function dither(motor: Motor, { dither: counts, now }: Controller): number {
  return counts === 0 || motor.killed || !motor.activated ? 0 : counts * Math.sin(now * 1.7 + motor.number);
}

const formatCounts = (counts: number, { quirks }: Controller): string =>
  formatNumber(Math.round(counts * 32) / 32, quirks, 2);

export const readPosition: Reading = (motor, controller) =>
  formatCounts(motor.position + dither(motor, controller), controller);

export const readFollowingError: Reading = (motor, controller) =>
  formatCounts(motor.followingError - dither(motor, controller), controller);

/** Counts per servo cycle. */
export const readVelocity: Reading = (motor, controller) =>
  formatNumber((measuredVelocity(motor) * controller.setting(10)) / SERVO_UNITS_PER_MS, controller.quirks, 1);

const reading = (read: Reading): Command => ({
  kind: "query",
  ofMotor: true,
  run: ({ controller, port, say }) => say(read(controller.motor(port.motor), controller)),
});

/** None of these is allowed while the motor's coordinate system runs a program. */
const drive = (act: (motor: Motor) => void): Command => ({
  kind: "action",
  ofMotor: true,
  run: ({ controller, port }) => {
    const motor = controller.motor(port.motor);
    if (controller.systemOf(motor)?.running) {
      throw new Refusal(controller.quirks.has("otherRefusalCode") ? ERR.moveUnfinished : ERR.programRunning);
    }
    act(motor);
  },
});

const order = (goal: Goal): Command => drive((motor) => motor.order(goal));

function parseMove(scanner: Scanner, origin: (motor: Motor) => number, counts: number): Command {
  const afterTrigger = scanner.take(/\^/y) && scanner.number();
  return drive((motor) => motor.order({ kind: "move", target: origin(motor) + counts, afterTrigger }));
}

function parseRelativeMove(scanner: Scanner, match: RegExpExecArray): Command {
  const fromActual = (match[1] === "^") !== scanner.quirks.has("relativeJogsSwapped");
  return parseMove(scanner, (motor) => (fromActual ? motor.truePosition : motor.commanded.position), scanner.number());
}

function zeroHere(motor: Motor): void {
  if (!motor.activated) return;
  motor.zero = motor.commanded.position;
  motor.homed = !motor.host.quirks.has("homeZeroLeavesUnhomed");
  motor.plan();
}

const home = (motor: Motor): void =>
  motor.order({ kind: "home", direction: motor.setting(IXX.homeSpeed) < 0 ? -1 : 1 });

export const MOTOR_COMMANDS: readonly Syntax[] = [
  syntax(/P/, reading(readPosition)),
  syntax(/V/, reading(readVelocity)),
  syntax(/F/, reading(readFollowingError)),
  syntax(/\?/, reading(motorStatus)),
  syntax(/J *\+/, order({ kind: "jog", direction: 1 })),
  syntax(/J *-/, order({ kind: "jog", direction: -1 })),
  syntax(/J *\//, order({ kind: "stop" })),
  // With no number it returns to the last program position, which is 0 as no program is ever run.
  syntax(/J *=/, (scanner) => parseMove(scanner, (motor) => motor.zero, scanner.takeNumber() ?? 0)),
  syntax(/J *([:^])/, parseRelativeMove),
  syntax(/H(?:OME|M)Z/, drive(zeroHere)),
  syntax(/H(?:OME|M)/, drive(home)),
  syntax(
    /K(?:ILL)?/,
    drive((motor) => motor.kill("command")),
  ),
];
