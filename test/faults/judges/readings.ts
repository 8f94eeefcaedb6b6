import { addressOf, axisOf, BEACON, COUNTS_PER_MM, MOTORS, variableOf } from "../site.js";

/** The controller rounds a position to less than this, in mm. */
const TOLERANCE = 0.1 / COUNTS_PER_MM;

/**
 * Keeps what each position and variable really was whenever the simulator answered a request. The good values that a
 * client sees of a PV must be some of those, in the same order.
 */
export class ReadingJudge {
  #truths = new Map();

  constructor(tally, controller) {
    this.tally = tally;
    const { sim } = controller;
    const sources = [
      ...MOTORS.map((motor) => [axisOf(motor), () => sim.motor(motor).position / COUNTS_PER_MM]),
      ...MOTORS.map((motor) => [variableOf(motor), () => sim.variable(addressOf(motor))]),
      [BEACON.name, () => sim.variable(BEACON.address)],
    ];
    for (const [record] of sources) this.#truths.set(record, []);
    const note = () => {
      for (const [record, read] of sources) {
        const [truths, value] = [this.#truths.get(record), read()];
        if (truths.at(-1) !== value) truths.push(value);
      }
    };
    controller.beforeAnswers(note);
    // A write is read back in its own request.
    sim.onEvent(({ kind, variable, value }) => {
      const motor = kind === "write" && MOTORS.find((each) => addressOf(each) === variable);
      if (motor) this.#truths.get(variableOf(motor)).push(value);
    });
  }

  /** Gives the check for one client of an IOC that is about to start: `(record, value)`, for each good reading. */
  follower(client) {
    const places = new Map([...this.#truths].map(([record, truths]) => [record, Math.max(0, truths.length - 1)]));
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
