import { setTimeout as sleep } from "node:timers/promises";
import { randomStream } from "../support/random.js";
import { axisOf, COUNTS_PER_MM, LIMIT_COUNTS, settingsOf, variableOf } from "./site.js";

const STRIDE_COUNTS = 3000;

/** What an operator may do next: a put or a few, of which a later one does not wait for an earlier one's outcome. */
const EPISODES = {
  move: { weight: 25, play: (o) => [o.move()] },
  retarget: { weight: 10, play: async (o) => [o.move(), await o.pause(), o.move()] },
  stopAtOnce: { weight: 8, play: (o, client) => [o.move(client), o.stop(client)] },
  stopTwo: { weight: 3, play: (o, client) => [o.move(client), o.move(client), o.stop(client)] },
  stopLater: { weight: 8, play: async (o) => [o.move(), await o.pause(), o.stop()] },
  moveAfterStop: { weight: 4, play: async (o) => [o.move(), await o.pause(), o.stop(), o.move()] },
  sendTwice: { weight: 4, play: (o, client) => [o.move(client, { twice: client.kind === "mqtt" })] },
  jog: { weight: 12, needsClearLink: true, play: (o, client) => o.jog(client) },
  home: {
    weight: 6,
    needsClearLink: true,
    play: async (o) => [o.home(), await o.pause(), o.random.chance(0.3) && o.stop()],
  },
  pastLimit: { weight: 2, play: (o, client) => [o.movePastLimit(client)] },
  retained: { weight: 2, play: (o, client) => [o.move(client, { retain: client.kind !== "ca" })] },
  setting: { weight: 14, play: (o, client) => [o.setting(client)] },
  write: { weight: 8, play: (o, client) => [o.write(client)] },
};

/** Makes the random puts of one axis, through whichever clients are there. */
export class Operator {
  #targets = new Set([0]);
  #values = 0;
  /** The last motion arrived, so no earlier request for this motor can still be on its way. */
  #linkIsClear = false;

  constructor(rig, motor) {
    Object.assign(this, { rig, motor, axis: axisOf(motor), random: randomStream(rig.options.seed, `axis ${motor}`) });
  }

  async work(goOn) {
    while (goOn()) {
      await sleep(this.random.between(0, 50));
      const episode = EPISODES[this.random.weighted(EPISODES)];
      const client = this.#anyClient();
      // Puts to a controller that is away are refused at once, and would crowd out those that can do harm.
      if (!this.rig.ioc.online() && this.random.chance(0.8)) continue;
      if (client === undefined || (episode.needsClearLink && !this.#linkIsClear)) continue;
      const puts = (await Promise.all(await episode.play(this, client))).filter(Boolean);
      if (puts.every(({ kind }) => kind === "setting" || kind === "write")) continue;
      this.#linkIsClear = puts.every(({ arrived, succeeded }) => arrived && succeeded);
    }
  }

  pause() {
    return sleep(this.random.between(0, 30));
  }

  move(client = this.#anyClient(), flags = {}) {
    const here = Math.round(this.rig.controller.sim.motor(this.motor).position);
    const counts = this.#newTarget((stride) => {
      const low = Math.max(1 - LIMIT_COUNTS, here - stride);
      return this.random.between(low, Math.min(LIMIT_COUNTS - 1, here + stride));
    });
    return this.#moveTo(client, counts, flags.retain === true, flags);
  }

  movePastLimit(client) {
    const counts = this.#newTarget(
      (stride) => this.random.pick([1, -1]) * (LIMIT_COUNTS + this.random.between(1, stride)),
    );
    return this.#moveTo(client, counts, true);
  }

  stop(client = this.#anyClient()) {
    return this.#send(client, { kind: "stop", pv: `${this.axis}.STOP`, value: 1 });
  }

  home() {
    return this.#send(this.#anyClient(), { kind: "home", pv: `${this.axis}.HOME`, value: 1 });
  }

  /** A jog is sent as a move to the soft limit, so it ends by itself when its stop is lost. */
  async jog(client) {
    const forward = this.random.chance(0.5);
    const pv = `${this.axis}.${forward ? "JOGF" : "JOGR"}`;
    const jog = this.#send(client, { kind: "jog", pv, value: 1, counts: forward ? LIMIT_COUNTS : -LIMIT_COUNTS });
    await this.pause();
    return [jog, this.random.chance(0.5) ? this.stop() : this.#send(client, { kind: "release", pv, value: 0 })];
  }

  setting(client) {
    const { pv, value } = this.random.pick(settingsOf(this.motor));
    return this.#send(client, { kind: "setting", pv, value: value(this.#newValue()) });
  }

  write(client) {
    return this.#send(client, { kind: "write", pv: variableOf(this.motor), value: this.#newValue() });
  }

  #moveTo(client, counts, forbidden, flags = {}) {
    const pv = `${this.axis}.${this.random.pick(["VAL", "DVAL"])}`;
    return this.#send(client, { kind: "move", pv, value: counts / COUNTS_PER_MM, counts, forbidden }, flags);
  }

  #send(client, request, flags = {}) {
    const put = { ...request, motor: this.motor };
    return client === undefined ? put : this.rig.ledger.send(client, put, flags);
  }

  #anyClient() {
    return this.random.pick(this.rig.clients);
  }

  /** No other put, on any axis, has this value. */
  #newValue() {
    return ++this.#values * 100 + this.motor;
  }

  /** Looks further afield as the targets nearby are used up. */
  #newTarget(draw) {
    for (let stride = STRIDE_COUNTS; stride < 100 * LIMIT_COUNTS; stride += 100) {
      const counts = draw(stride);
      if (this.#targets.has(counts)) continue;
      this.#targets.add(counts);
      return counts;
    }
    throw new Error(`${this.axis} has run out of targets: make several shorter runs`);
  }
}
