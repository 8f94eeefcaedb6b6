import { worse } from "../../alarm.js";
import type { AxisSample } from "../driver.js";
import { dialOfCounts } from "../units.js";
import { endsHoming, finish, goExternal, halt, rest, wasHoming } from "./ending.js";
import { followHoming } from "./home.js";
import { followJog } from "./jog.js";
import { followHeld, followMove, followSettling } from "./move.js";
import { confirmSwitches } from "./power.js";
import { followRedefinition } from "./redefine.js";
import type { Motion, MotionOf } from "./state.js";
import type { Step } from "./step.js";
import { followStop } from "./stop.js";
import { FAULT_ALARM } from "./verdicts.js";
import { atRest, demandOf, noiseBand, observe } from "./watch.js";

/** The controller is the authority: whatever it has been doing, VAL starts again from where the motor is. */
function comeOnline(step: Step, { ours }: MotionOf<"offline">): void {
  const { state, sample } = step;
  const { stopOwed } = state;
  state.stopOwed = false;
  state.homed = sample.homed && (state.homed || ours !== "home");
  // A homing program can be between two moves.
  const running = sample.driven || (stopOwed && endsHoming(step));
  if (!running) return rest(step);
  state.target = dialOfCounts(sample.position, step.settings);
  goExternal(step, ours);
  if (stopOwed) halt(step, undefined);
}

function followIdle(step: Step, motion: MotionOf<"idle">): void {
  const { sample } = step;
  // A short move can begin and end between two samples.
  const displaced = Math.abs(demandOf(sample) - motion.restingAt) > noiseBand(step.setup);
  // Closing the loop counts as a jog for a moment.
  const driven = sample.driven && !motion.stuck && step.state.switching.length === 0;
  if (displaced || driven) {
    if (displaced) step.state.forward = demandOf(sample) > motion.restingAt;
    return goExternal(step);
  }
  if (motion.stuck && !sample.driven) step.state.motion = { ...motion, stuck: false };
}

function follow(step: Step, motion: Motion, previous: AxisSample): void {
  switch (motion.kind) {
    case "offline":
      return comeOnline(step, motion);
    case "idle":
      return followIdle(step, motion);
    case "held":
      return followHeld(step, motion, previous.powered);
    case "moving":
      return followMove(step, motion);
    case "settling":
      return followSettling(step, motion);
    case "jogging":
      return followJog(step, motion);
    case "homing":
      return followHoming(step, motion);
    case "stopping":
      return followStop(step, motion);
    case "redefining":
      return followRedefinition(step, motion);
    case "external":
      return atRest(motion.watch, step.sample) ? finish(step, undefined) : undefined;
  }
}

/** Says what has gone wrong by itself, with no motion of ours to report it. */
function noteSurprises(step: Step, previous: AxisSample): void {
  const { state, sample } = step;
  if (sample.fault !== undefined && previous.fault === undefined)
    state.message = step.sentence(`the motor tripped: ${sample.fault}`);
  if (sample.homed || !state.homed) return;
  state.homed = false;
  if (wasHoming(state.motion)) return;
  state.latched = worse(FAULT_ALARM, state.latched);
  state.message = step.sentence(
    "it is no longer homed: the controller was reset, or something else began a home search",
  );
}

export function takeSample(step: Step, sample: AxisSample): void {
  const { state } = step;
  const previous = state.sample ?? { ...sample, fault: undefined };
  state.sample = sample;
  noteSurprises(step, previous);
  const { motion } = state;
  if (!("watch" in motion)) {
    follow(step, motion, previous);
  } else if (motion.watch.answeredMs !== undefined) {
    const watch = observe(motion.watch, sample, previous, step.setup);
    if (sample.driven && watch.anchor !== motion.watch.anchor && motion.kind !== "redefining") {
      state.forward = sample.position === previous.position ? state.forward : sample.position > previous.position;
    }
    state.motion = { ...motion, watch };
    follow(step, state.motion, previous);
  }
  if (sample.homed && state.motion.kind === "idle") state.homed = true;
  if (state.switching.length > 0) confirmSwitches(step);
}
