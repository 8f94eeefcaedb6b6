/** Processor, memory and start-up: 32 axes at rest, and 96 and 1,024 in motion. */
import { connectCa } from "../clients/ca.js";
import { connectMqtt } from "../clients/mqtt.js";
import { AXES, connectTo, numbered, OURS, startOurs, startSimulators } from "../contenders.js";
import { now, owning, until } from "../processes.js";
import { rateOf } from "../timing.js";

const percentOfCore = async (ioc, seconds) => (await rateOf(ioc.cpuMs, seconds)) / 10;

export async function idle({ contenders, scale, record }) {
  for (const contender of contenders) {
    await owning(async (own) => {
      const name = contender === OURS ? "CA" : contender.name;
      const sim = await startSimulators(own);
      const ioc = await contender.start(own, sim);
      const client = own(await connectCa(ioc.ports.ca));
      await until("a good reading", () => client.isGood(`${ioc.axis(AXES)}.RBV`));
      record("start", name, (now() - ioc.startedMs) / 1000);
      // V8 goes on compiling and shrinking its heap for a while after the start.
      await percentOfCore(ioc, (contender === OURS ? 40 : 5) * scale);
      let requests = 0;
      const requestsSoFar = async () => {
        for (const [, count] of (await sim.take()).lines) requests += count;
        return requests;
      };
      const [cpu, rate] = await Promise.all([percentOfCore(ioc, 10 * scale), rateOf(requestsSoFar, 10 * scale)]);
      record("idle cpu", name, cpu);
      record("idle requests", name, rate);
      record("idle memory", name, ioc.residentMiB());
    });
  }
}

export async function large({ scale, record }) {
  for (const [name, axes] of Object.entries({ "96 axes": 96, MQTT: 1024 })) {
    await owning(async (own) => {
      const sim = await startSimulators(own, { controllers: axes / AXES });
      const ioc = await startOurs(own, sim, { scan: { moving: 0.05 } });
      const subscriber = own(await connectMqtt(ioc.ports.mqtt));
      await subscriber.subscribe("pmac/pv/+/RBV");
      await (await connectTo(own, ioc, "MQTT", axes)).keepMoving(numbered(axes));
      await percentOfCore(ioc, 8 * scale);
      const [cpu, rate] = await Promise.all([
        percentOfCore(ioc, 5 * scale),
        rateOf(() => subscriber.received, 5 * scale),
      ]);
      record("large cpu", name, cpu);
      record("large rate", name, rate / axes);
      record("large cost", name, (cpu * 1e4) / rate);
      record("large memory", name, ioc.residentMiB());
    });
  }
}
