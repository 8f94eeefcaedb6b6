import { Worker } from "node:worker_threads";

/** A timer cannot interrupt a parser that loops, so this runs in a thread of its own. */
const WATCH = `
  const { beats, patienceMs, name } = require("node:worker_threads").workerData;
  let seen = -1;
  setInterval(() => {
    const now = Atomics.load(beats, 0);
    if (now !== seen) return void (seen = now);
    require("node:fs").writeSync(2, name + " hangs on input " + now + "\\n");
    process.kill(process.pid, "SIGKILL");
  }, patienceMs);
`;

/** Kills this process, and says why, once `beat` has not been called for `patienceMs`. */
export function startWatchdog(name, patienceMs) {
  const beats = new Int32Array(new SharedArrayBuffer(4));
  const worker = new Worker(WATCH, { eval: true, execArgv: [], workerData: { beats, patienceMs, name } });
  return { beat: () => void Atomics.add(beats, 0, 1), stop: () => worker.terminate() };
}
