/** How soon a command reaches the controller when the link is busy: a move during a flat-out scan, and 32 stops. */
import { AXES, connectTo, entrants, FAR_MM, numbered, OURS, startSimulators } from "../contenders.js";
import { now, owning, until } from "../processes.js";
import { pause } from "../timing.js";
import { timeMoves } from "./moves.js";

export async function busyPuts({ contenders, scale, record }) {
  for (const { contender, transport, name } of entrants(contenders)) {
    await owning(async (own) => {
      const sim = await startSimulators(own);
      const client = await connectTo(own, await contender.start(own, sim, { scan: { moving: 0 } }), transport);
      await client.keepMoving(numbered(AXES - 1, 2));
      record("put, flat out", name, ...(await timeMoves(client, sim, 1, Math.ceil(60 * scale), 10)).toWire);
    });
  }
}

async function timeStops(client, sim, stops) {
  const axes = numbered(AXES);
  const targets = await client.fields(axes, "VAL");
  const done = axes.map(() => 1);
  for (const [index, pv] of (await client.fields(axes, "DMOV")).entries()) {
    await pv.monitor((value) => done.splice(index, 1, value));
  }
  const firstTimes = async (kind) => {
    const times = new Map();
    const all = async () => {
      const { events } = await sim.take();
      for (const event of events)
        if (event.kind === kind && !times.has(event.motor)) times.set(event.motor, event.time);
      return times.size === AXES;
    };
    await pause(20, 20);
    await until(`every ${kind}`, all, 20);
    return [...times.values()];
  };
  return async (which) => {
    for (const target of targets) target.send(FAR_MM);
    await firstTimes("motion");
    await pause(20, 40);
    await sim.take();
    const sentMs = now();
    client.socket.cork();
    for (const stop of stops[which]) stop.send(1);
    client.socket.uncork();
    const lastMs = Math.max(...(await firstTimes("stop")));
    await until("rest", () => done.every((value) => value === 1));
    return lastMs - sentMs;
  };
}

export async function stops({ contenders, scale, record }) {
  for (const { contender, transport, name } of entrants(contenders)) {
    await owning(async (own) => {
      const sim = await startSimulators(own);
      const client = await connectTo(own, await contender.start(own, sim), transport);
      const ways = {
        "32 stops": await client.fields(numbered(AXES), "STOP"),
        ...(contender === OURS && { STOP_ALL: [await client.open("PMAC1:STOP_ALL")] }),
      };
      const time = await timeStops(client, sim, ways);
      for (let turn = 0; turn < 10 * scale; turn++) for (const way in ways) record(way, name, await time(way));
    });
  }
}
