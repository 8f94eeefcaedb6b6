import { alarmOf, NO_ALARM } from "../../alarm.js";
import type { Pace } from "../driver.js";
import { countLimits, inversion, violation } from "../limits.js";
import { dialOfCounts, tidy } from "../units.js";
import { halt } from "./ending.js";
import { requestHome } from "./home.js";
import { checkHold, requestJog } from "./jog.js";
import { answer, goOffline, shutDown } from "./link.js";
import { release, requestTarget } from "./move.js";
import { requestSwitch } from "./power.js";
import { failRedefinition } from "./redefine.js";
import { takeSample } from "./sample.js";
import { type AxisEvent, type AxisState, type Effect, type EventOf, isDone, putOf } from "./state.js";
import { Step, type Surroundings } from "./step.js";
import { requestGate, requestStop } from "./stop.js";

/** Whether the motion would now go where the soft limits forbid. */
function outlawed({ state: { motion }, settings, sample }: Step): boolean {
  if (motion.kind === "jogging") {
    const limit = countLimits(settings)[motion.direction > 0 ? "high" : "low"];
    const end = motion.endCounts ?? motion.direction * Infinity;
    return limit !== undefined && (end - limit) * motion.direction > 0;
  }
  if (motion.kind !== "moving") return false;
  const from = dialOfCounts(sample.position, settings);
  const ends = [motion.leg, ...motion.later].map((leg) => dialOfCounts(leg.counts, settings));
  return (
    inversion(settings) !== undefined ||
    ends.some((end, i) => violation(end, ends[i - 1] ?? from, settings) !== undefined)
  );
}

/** The setting that has changed under the motion, so that it no longer goes where it was asked to. */
function shiftedSetting(
  { state: { motion }, settings }: Step,
  { before, reverted }: EventOf<"settings">,
): string | undefined {
  if (!reverted) return undefined;
  if (settings.mres !== before.mres) return "MRES";
  if (settings.dir !== before.dir) return "DIR";
  return "move" in motion && motion.move.off !== settings.off && before.off !== settings.off ? "OFF" : undefined;
}

function adoptSettings(step: Step, event: EventOf<"settings">): void {
  const { state, settings } = step;
  const { before } = event;
  const rescaled = settings.mres !== before.mres;
  if (rescaled && state.target !== undefined) state.target = tidy((state.target / before.mres) * settings.mres);
  if (putOf(state.motion) === undefined || state.motion.kind === "stopping") return;
  const shifted = shiftedSetting(step, event);
  const relimited = settings.dhlm !== before.dhlm || settings.dllm !== before.dllm;
  if (shifted === undefined && !(relimited && outlawed(step))) return;
  state.softLimitHit = shifted === undefined;
  const message =
    shifted === undefined
      ? "the soft limits were changed to exclude the target"
      : `the new ${shifted} could not be saved, and the old one came back during the motion`;
  halt(step, { result: "stopped", message, alarm: alarmOf("STATE", "MINOR") });
}

function sync(step: Step, { put }: EventOf<"sync">): void {
  const { state } = step;
  if (state.motion.kind !== "idle")
    return step.end(put, "refused", `SYNC needs an idle axis, and this one is ${state.motion.kind}`);
  state.target = dialOfCounts(step.sample.position, step.settings);
  step.end(put, "ok");
}

const HANDLERS: { readonly [K in AxisEvent["kind"]]: (step: Step, event: EventOf<K>) => void } = {
  target: requestTarget,
  jog: requestJog,
  home: requestHome,
  stop: (step, { put }) => requestStop(step, put),
  gate: requestGate,
  switch: requestSwitch,
  sync,
  setMode: (step, { put, on }) => {
    step.state.setMode = on;
    step.end(put, "ok");
  },
  reset: ({ state }) => {
    state.latched = NO_ALARM;
    state.softLimitHit = false;
    if (state.result === "" && isDone(state.motion)) state.message = "";
  },
  defer: (step, { on }) => {
    step.state.deferred = on;
    release(step, true);
  },
  settings: adoptSettings,
  unsaved: failRedefinition,
  setup: ({ state }, { setup }) => {
    state.setup = setup;
  },
  sample: (step, { sample }) => takeSample(step, sample),
  answer,
  offline: (step, { reason }) => goOffline(step, "link-lost", reason),
  deadline: checkHold,
  shutdown: shutDown,
};

/** The axis's state machine: no clock, no I/O, and `state` is left as it was. */
export function transition(
  state: AxisState,
  event: AxisEvent,
  around: Surroundings,
  nowMs: number,
): { readonly state: AxisState; readonly effects: readonly Effect[] } {
  const step = new Step(state, around, nowMs);
  (HANDLERS[event.kind] as (step: Step, event: AxisEvent) => void)(step, event);
  return step;
}

/** When the machine needs a `deadline` event, on the monotonic clock. */
export const deadlineOf = ({ motion }: AxisState): number | undefined =>
  motion.kind === "jogging" ? motion.holdUntilMs : undefined;

export function paceOf({ motion, sample, switching }: AxisState): Pace {
  const resting = isDone(motion) || (motion.kind === "held" && sample?.driven !== true);
  return {
    moving: !resting || switching.length > 0,
    arrivalMs: motion.kind === "moving" ? motion.arrivalMs : motion.kind === "settling" ? motion.untilMs : undefined,
  };
}
