import { setTimeout as sleep } from "node:timers/promises";
import { randomStream } from "../support/random.js";
import { until } from "../support/until.js";
import { burstOfLinkFaults, LINK_FAULT_KINDS } from "./link-faults.js";
import { Operator } from "./operator.js";
import { Rig } from "./rig/rig.js";
import { MOTORS } from "./site.js";
import { Tally } from "./tally.js";

export const FAULT_KINDS = [...LINK_FAULT_KINDS, "SIGKILL", "broker restart", "frozen client", "clock step"];

const DEFAULTS = { transport: "ethernet", timeoutMs: 200, patienceMs: 30_000, burstsPerRound: 10, plant: undefined };

async function freezeClient({ clients, tally }, random) {
  const { stream } = random.pick(clients) ?? {};
  if (stream === undefined) return;
  stream.pause();
  tally.count("faults", "frozen client");
  await sleep(random.between(10, 300));
  stream.resume();
}

async function stepClock({ ioc, tally }) {
  if (!ioc.killed && (await ioc.stepClock())) tally.count("faults", "clock step");
}

/** Half of the kills come the moment that a setting is acknowledged. */
async function killIoc(rig, random) {
  if (random.chance(0.5)) {
    await Promise.race([new Promise((onAcknowledged) => Object.assign(rig.settings, { onAcknowledged })), sleep(500)]);
  }
  rig.tally.count("faults", "SIGKILL");
  await rig.restartIoc();
}

async function restartBroker(rig, random) {
  if (rig.uplink === undefined) return;
  rig.tally.count("faults", "broker restart");
  await rig.restartBroker(random.between(0, 200));
}

/** What befalls a process, early in each round in turn. A kill excuses open puts, so most of a round has none. */
const OPENINGS = [killIoc, restartBroker, () => {}];

/** A storm of puts and faults, and then a calm in which every put must end. */
async function round(rig, number, operators, { link, clients, clock, processes }) {
  let storming = true;
  const bystanders = [];
  const opening = sleep(processes.between(200, 600)).then(() => OPENINGS[number % OPENINGS.length](rig, processes));
  const faults = async () => {
    // The first round has every kind, so that even the shortest run does.
    for (let burst = 0; burst < rig.options.burstsPerRound && !rig.options.enough(rig.tally); burst++) {
      if (clients.chance(0.7)) bystanders.push(freezeClient(rig, clients));
      if (clock.chance(0.7)) bystanders.push(stepClock(rig));
      await burstOfLinkFaults(rig, link, number === 0 ? LINK_FAULT_KINDS[burst % LINK_FAULT_KINDS.length] : undefined);
      if (rig.ioc.killed) await opening;
    }
    await opening;
    storming = false;
  };
  let working = true;
  const work = Promise.all(operators.map((operator) => operator.work(() => storming))).finally(() => {
    working = false;
  });
  await Promise.all([opening, faults()]);
  await Promise.all(bystanders);
  while (!(await until(() => !working, rig.options.patienceMs))) rig.ledger.foreclose();
  await work;
}

async function rounds(rig) {
  const { seed, enough } = rig.options;
  const operators = MOTORS.map((motor) => new Operator(rig, motor));
  const streams = ["link", "clients", "clock", "processes"].map((name) => [name, randomStream(seed, name)]);
  const randoms = Object.fromEntries(streams);
  for (let number = 0; !enough(rig.tally); number++) await round(rig, number, operators, randoms);
}

/** Runs rounds until `enough(tally)`, and gives the tally. The seed fixes the choices, but not how they interleave. */
export async function runCampaign(given) {
  const tally = new Tally();
  const rig = await Rig.start({ ...DEFAULTS, ...given }, tally);
  const campaign = async () => {
    await rounds(rig);
    if (given.plant !== undefined) return;
    // The uplink has survived the last restart of its broker, and the last settings are on the disk.
    await rig.awaitUplink();
    await rig.restartIoc();
  };
  const error = await Promise.race([campaign(), rig.failed]).finally(() => rig.close());
  if (error !== undefined) throw new Error(`${error.message}\n${tally.report()}`);
  return tally;
}
