import { addressOf, axisOf, BEACON, COUNTS_PER_MM, MOTORS, variableOf } from "../site.js";

/** The controller rounds a position to less than this, in mm. */
const TOLERANCE = 0.1 / COUNTS_PER_MM;

/**
 * Keeps every value of each variable, and each motor's position whenever the simulator answered a request. The good
 * values that a client sees of a PV must be some of those, in the same order.
 */
export class ReadingJudge {
  #truths = new Map();

  constructor(tally, controller) {
    this.tally = tally;
    const { sim } = controller;
    const variables = new Map([...MOTORS.map((m) => [addressOf(m), variableOf(m)]), [BEACON.address, BEACON.name]]);
    for (const record of [...MOTORS.map(axisOf), ...variables.values()]) this.#truths.set(record, [0]);
    const note = (record, value) => {
      const truths = this.#truths.get(record);
      if (truths.at(-1) !== value) truths.push(value);
    };
    // Looking at all 32 motors for every request would take most of the campaign's time.
    const astir = new Set();
    sim.onEvent(({ kind, motor, variable, value }) => {
      if (motor !== undefined) astir.add(motor);
      if (kind === "write" && variables.has(variable)) note(variables.get(variable), value);
      if (kind !== "reset") return;
      for (const each of MOTORS) astir.add(each);
      for (const record of variables.values()) note(record, 0);
    });
    controller.beforeAnswers(() => {
      for (const motor of astir) {
        const { position, moving } = sim.motor(motor);
        note(axisOf(motor), position / COUNTS_PER_MM);
        if (!moving) astir.delete(motor);
      }
    });
  }

  /** Gives the check for one client of an IOC that is about to start: `(record, value)`, for each good reading. */
  follower(client) {
    const places = new Map([...this.#truths].map(([record, truths]) => [record, truths.length - 1]));
    return (record, value) => {
      this.tally.count("checked", "readings");
      const truths = this.#truths.get(record);
      for (let at = places.get(record); at < truths.length; at++) {
        if (typeof value === "number" && Math.abs(truths[at] - value) <= TOLERANCE) return void places.set(record, at);
      }
      const latest = truths.slice(-4).join(", ");
      this.tally.violation("foreignValue", `${client} saw ${record} at ${value}; its latest values are ${latest}`);
    };
  }
}
