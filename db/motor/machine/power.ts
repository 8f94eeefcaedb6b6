import type { AxisCommand, CommandResult } from "../driver.js";
import { awaitRest, endsHoming } from "./ending.js";
import { isActivated } from "./readiness.js";
import { type EventOf, MAX_WAITING, putOf, type Switching } from "./state.js";
import type { Step } from "./step.js";
import { fault } from "./verdicts.js";

/** How long the status word may take to show a change of power or activation. */
const CONFIRM_MS = 1000;

const ACTIONS = {
  powered: ["killed", "powered"],
  activated: ["deactivated", "activated"],
} as const;

function objection(step: Step, { flag, on }: EventOf<"switch">): string | undefined {
  const { motion } = step.state;
  if (motion.kind === "offline") return `the controller is offline: ${motion.reason}`;
  if (flag === "activated")
    return on || motion.kind === "idle" ? undefined : "it cannot be deactivated during a motion; stop it first";
  if (!on) return undefined;
  if (!isActivated(step)) return "the motor is not activated; write 1 to ENABLE first";
  return motion.kind === "idle" || step.sample.powered ? undefined : "it cannot be powered until it has come to rest";
}

/** A put to CNEN or ENABLE. */
export function requestSwitch(step: Step, event: EventOf<"switch">): void {
  const { state } = step;
  const { motion } = state;
  const { put, flag, on } = event;
  const kills = flag === "powered" && !on;
  // A kill is not kept for later, but the wish that the axis should not move is.
  if (kills && motion.kind === "offline") state.stopOwed = true;
  const refusal = objection(step, event);
  if (refusal !== undefined) return step.end(put, "refused", refusal);
  // The command that powers a motor would also stop one that is moving.
  if (flag === "powered" && on && motion.kind !== "idle") return step.end(put, "ok");
  const power: AxisCommand = on ? { kind: "power" } : { kind: "kill", endHoming: endsHoming(step) };
  const crowded = state.switching.length >= MAX_WAITING;
  if (crowded && !kills) return step.end(put, "refused", "too many puts to CNEN and ENABLE are waiting already");
  const ticket = step.send(flag === "powered" ? power : { kind: "activate", on }, crowded ? put : undefined);
  if (!crowded) state.switching = [...state.switching, { put, flag, on, ticket, answeredMs: undefined }];
  if (!kills || motion.kind === "idle" || motion.kind === "redefining") return;
  // The first cause is the one to report.
  const cause = motion.kind === "stopping" && motion.verdict?.result === "fault" ? motion.verdict : undefined;
  awaitRest(step, putOf(motion) && (cause ?? fault("the motor was killed during the motion")), ticket);
}

export function answerSwitch(step: Step, ticket: number, result: CommandResult): void {
  const { state } = step;
  const change = state.switching.find((candidate) => candidate.ticket === ticket);
  if (change === undefined) return;
  if (result.kind === "accepted") {
    state.switching = state.switching.map((other) =>
      other === change ? { ...change, answeredMs: step.nowMs } : other,
    );
    return;
  }
  state.switching = state.switching.filter((other) => other !== change);
  if (result.kind === "refused") step.end(change.put, "refused", `the controller refused: ${result.reason}`);
  else step.end(change.put, "stopped", "cancelled by a stop or a kill");
}

/** Ends each put whose effect the sample shows, so that its outcome carries the new readback. */
export function confirmSwitches(step: Step): void {
  const { state, sample } = step;
  const waiting: Switching[] = [];
  for (const [index, change] of state.switching.entries()) {
    const { put, flag, on, answeredMs } = change;
    const overruled = state.switching
      .slice(index + 1)
      .some((later) => later.answeredMs !== undefined && later.on !== on);
    const coasting = flag === "powered" && !on && state.motion.kind === "stopping";
    if (answeredMs === undefined || coasting) waiting.push(change);
    else if (sample[flag] === on || overruled) step.end(put, "ok");
    else if (sample.askedMs - answeredMs < CONFIRM_MS) waiting.push(change);
    else {
      const cause = sample.fault === undefined ? "" : `: ${sample.fault}`;
      step.end(
        put,
        "fault",
        `the controller took the command, but the motor is not ${ACTIONS[flag][on ? 1 : 0]}${cause}`,
      );
    }
  }
  state.switching = waiting;
}
