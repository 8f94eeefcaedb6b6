import { readFileSync } from "node:fs";
import { until } from "../../support/until.js";
import { BEACON } from "../site.js";

const LIMIT_MS = 2000;
const GIVE_UP_MS = 30_000;

/** How long a process has been ready to run while others had every core. Only Linux says; elsewhere it is 0. */
function starvedMs(pid) {
  try {
    return Number(readFileSync(`/proc/${pid}/schedstat`, "utf8").split(" ")[1]) / 1e6;
  } catch {
    return 0;
  }
}

/** Times the way from the controller's return to a client that sees fresh, good readings of everything. */
export class RecoveryJudge {
  #beacon = 0;

  constructor(tally, { sim }) {
    this.tally = tally;
    this.sim = sim;
  }

  /** Resolves with false if neither the readings nor `overdue` came in a very long time. */
  awaitFresh(ioc, overdue = () => false) {
    const beacon = ++this.#beacon;
    this.sim.command(`${BEACON.address}=${beacon}`);
    return until(() => ioc.killed || ioc.sees(beacon) || overdue(), GIVE_UP_MS);
  }

  /** Call it as the controller returns. Waits for a core are not held against the IOC, but the plain times are shown. */
  async time(ioc, cause) {
    const starved = () => starvedMs(ioc.pid) + starvedMs(process.pid);
    const [startMs, starvedBefore] = [performance.now(), starved()];
    const elapsedMs = () => performance.now() - startMs;
    const ownMs = () => elapsedMs() - (starved() - starvedBefore);
    let overdue = false;
    const settled = await this.awaitFresh(ioc, () => (overdue = elapsedMs() > LIMIT_MS && ownMs() > LIMIT_MS));
    if (ioc.killed) return;
    const ms = Math.round(elapsedMs());
    this.tally.count("checked", "recoveries");
    this.tally.highest("recoveries by the clock", "slowest in ms", ms);
    this.tally.count("recoveries by the clock", "over 2 s", Number(ms > LIMIT_MS));
    if (!settled || overdue) this.tally.violation("slowRecovery", `no good readings ${ms} ms after ${cause}`);
  }
}
