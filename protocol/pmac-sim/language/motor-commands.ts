import type { Controller } from "../controller.js";
import type { Goal } from "../motion/course.js";
import type { Motor } from "../motion/motor.js";
import { motorStatus, reportedVelocity } from "../motion/readings.js";
import { ERR, Refusal } from "../refusal.js";
import { IXX } from "../settings.js";
import { type Command, type Syntax, syntax } from "./command.js";
import { formatNumber } from "./numbers.js";
import type { Scanner } from "./scanner.js";

export type Reading = (motor: Motor, controller: Controller) => string;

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

export const readVelocity: Reading = (motor, controller) => formatNumber(reportedVelocity(motor), controller.quirks, 1);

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

/** How far a rotary axis is turned, in whole turns, to bring `counts` within half a turn of it. */
function rollover(motor: Motor, counts: number): number {
  const turn = motor.host.quirks.has("rolloverWrapsJogs") ? Math.abs(motor.setting(IXX.rollover)) : 0;
  return turn && turn * Math.round((motor.commanded.position - motor.zero - counts) / turn);
}

function parseAbsoluteMove(scanner: Scanner): Command {
  const counts = scanner.takeNumber();
  if (counts !== undefined) return parseMove(scanner, (motor) => motor.zero + rollover(motor, counts), counts);
  if (scanner.quirks.has("bareJogRefused")) throw new Refusal();
  return parseMove(scanner, (motor) => motor.zero + motor.programPosition, 0);
}

function parseRelativeMove(scanner: Scanner, match: RegExpExecArray): Command {
  const fromActual = (match[1] === "^") !== scanner.quirks.has("relativeJogsSwapped");
  return parseMove(scanner, (motor) => (fromActual ? motor.truePosition : motor.commanded.position), scanner.number());
}

function zeroHere(motor: Motor): void {
  if (!motor.activated) return;
  motor.zero = motor.host.quirks.has("homeZeroUsesActual") ? motor.truePosition : motor.commanded.position;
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
  syntax(/J *=/, parseAbsoluteMove),
  syntax(/J *([:^])/, parseRelativeMove),
  syntax(/H(?:OME|M)Z/, drive(zeroHere)),
  syntax(/H(?:OME|M)/, drive(home)),
  syntax(
    /K(?:ILL)?/,
    drive((motor) => motor.kill("command")),
  ),
];
