import type { Put } from "../../put.js";
import { rangeError } from "../plan.js";
import { countsOfDial, offsetFor, userOfDial } from "../units.js";
import { begin, finish, record, refuse, rest } from "./ending.js";
import { isActivated, unavailable } from "./readiness.js";
import type { Coordinate, MotionOf } from "./state.js";
import type { Step } from "./step.js";
import { OK } from "./verdicts.js";
import { atRest, stalled } from "./watch.js";

const FROZEN = 1;

/** A put to a position in SET mode: it changes the offset, or the controller's count, and moves nothing. */
export function redefine(step: Step, put: Put, dial: number, coordinate: Coordinate): void {
  if (coordinate === "goto" || coordinate === "relative") {
    return refuse(step, put, { refusal: "it is in SET mode; write Use to SET before moving it" });
  }
  const { state, settings } = step;
  const busy = state.motion.kind === "idle" ? undefined : "its position cannot be redefined during a motion";
  // Redefining is how lost settings are put right, so their loss is no obstacle.
  const reason = state.motion.kind === "offline" ? unavailable(step) : busy;
  if (reason !== undefined || state.target === undefined) return refuse(step, put, { refusal: reason ?? "" });
  if (coordinate === "user" && settings.foff !== FROZEN) {
    const off = offsetFor(userOfDial(dial, settings), state.target, settings);
    if (!Number.isFinite(off)) return refuse(step, put, { refusal: "that position is out of range" });
    begin(step);
    record(step, OK);
    step.effects.push({ kind: "pulse" }, { kind: "save", changes: { off }, put });
    return;
  }
  const unfit = isActivated(step)
    ? rangeError(dial, settings, step.setup)
    : "the motor is not activated; write 1 to ENABLE";
  if (unfit !== undefined) return refuse(step, put, { refusal: unfit });
  begin(step);
  const keepUser = settings.foff === FROZEN ? undefined : userOfDial(state.target, settings);
  const ticket = step.send({ kind: "setPosition", counts: Math.round(countsOfDial(dial, settings)) + 0 });
  state.motion = { kind: "redefining", put, dial, keepUser, watch: step.watch(ticket) };
}

/** The controller has confirmed the new count; the loop that was opened for it has yet to settle. */
export function followRedefinition(step: Step, { put, dial, keepUser, watch }: MotionOf<"redefining">): void {
  if (!atRest(watch, step.sample) && !stalled(watch, step.sample)) return;
  if (keepUser === undefined) return finish(step, OK, dial);
  rest(step, dial);
  record(step, OK);
  step.effects.push({ kind: "save", changes: { off: offsetFor(keepUser, dial, step.settings) }, put });
}
