import type { Put } from "../../put.js";
import { rangeError } from "../plan.js";
import { countsOfDial, offsetFor, userOfDial } from "../units.js";
import { begin, finish, record, refuse, rest } from "./ending.js";
import { isActivated, unavailable } from "./readiness.js";
import type { Coordinate, EventOf, MotionOf } from "./state.js";
import type { Step } from "./step.js";
import { fault, miss, OK } from "./verdicts.js";
import { atRest, demandOf, noiseBand, stalled } from "./watch.js";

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
    step.effects.push({ kind: "pulse" }, { kind: "save", changes: { off }, put, recounted: false });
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
  if (
    step.sample.driven ||
    Math.abs(demandOf(step.sample) - countsOfDial(dial, step.settings)) > 2 * noiseBand(step.setup)
  ) {
    return finish(
      step,
      miss(`the count was redefined, but the motor then moved to ${step.place(step.sample.position)}`),
    );
  }
  if (keepUser === undefined) return finish(step, OK, dial);
  rest(step, dial);
  record(step, OK);
  step.effects.push({ kind: "save", changes: { off: offsetFor(keepUser, dial, step.settings) }, put, recounted: true });
}

/** The new offset showed at once, with DMOV's pulse, so clients that watch DMOV must hear that it has gone again. */
export function failRedefinition(step: Step, { put, recounted, failure }: EventOf<"unsaved">): void {
  const message = `the new offset could not be saved, so the old one stands: ${failure}`;
  if (!recounted) return refuse(step, put, { refusal: message });
  const verdict = fault(`the controller's count was changed, but ${message}`);
  record(step, verdict);
  step.end(put, verdict.result, verdict.message);
}
