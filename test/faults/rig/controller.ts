import { onTestFinished } from "vitest";
import { startSimulator } from "../../../protocol/pmac-sim/index.js";
import { SIMULATED_MOTORS } from "../site.js";

/** Stands still until the present task is over, so that a judge sees the very instant in which a request runs. */
function steadyClock() {
  let heldMs;
  const release = () => {
    heldMs = undefined;
  };
  return {
    now() {
      if (heldMs === undefined) queueMicrotask(release);
      heldMs ??= performance.now();
      return heldMs;
    },
  };
}

/** The simulator. `releasing` is true while it runs requests that a silence has held back. */
export async function startController(transport) {
  const sim = await startSimulator({ port: 0, transport, clock: steadyClock(), ...SIMULATED_MOTORS });
  onTestFinished(() => sim.close());
  const listeners = [];
  const announce = () => {
    for (const listener of listeners) listener();
  };
  sim.onEvent(({ kind }) => kind === "request" && announce());
  const controller = {
    sim,
    releasing: false,
    /** The listener is called just before any request runs. */
    beforeAnswers: (listener) => listeners.push(listener),
    /** Ends a silence, and withdraws the faults that have not struck. */
    mend() {
      announce();
      controller.releasing = true;
      sim.clearFaults();
      controller.releasing = false;
    },
  };
  return controller;
}
