import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { serveCli } from "../../support/cli.js";
import { tempFolder } from "../../support/folders.js";
import { startTestSimulator } from "../../support/ioc.js";
import { connectClient, startMosquitto } from "../../support/mosquitto.js";

const NAMES = ["bl1", "bl2", "site/bl3"];
/** At the axis's speed this takes 800 s, so the move lasts until the test ends it. */
const FAR_MM = 40;
const CREEP_MM_PER_S = 0.05;

async function startIoc(name, url) {
  const sim = await startTestSimulator();
  const axes = [{ name: "AXIS1", motor: 1, egu: "mm", mres: 0.001, velo: CREEP_MM_PER_S, accl: 0.02 }];
  const file = join(tempFolder(), "ioc.json");
  const controllers = [{ name: "PMAC1", host: sim.host, port: sim.port, axes }];
  writeFileSync(file, JSON.stringify({ name, controllers, uplinks: [{ url, puts: true }] }));
  const run = await serveCli(["run", file]);
  const moves = () => sim.lines().filter((line) => /J[=^:]/i.test(line));
  return { name, sim, run, moves };
}

it("three IOCs on one Mosquitto, which is killed and restarted mid-move, neither repeat a move nor show an old value", async () => {
  const broker = await startMosquitto();
  const iocs = await Promise.all(NAMES.map((name) => startIoc(name, broker.url)));
  const [first, second, third] = iocs;
  const each = (client, topic, key) => NAMES.map((name) => client.last(`${name}/${topic}`)?.[key]);

  const before = await broker.client(["#"]);
  await expect.poll(() => each(before, "status", "state")).toEqual(["online", "online", "online"]);
  await expect.poll(() => each(before, "json/AXIS1/STATE", "label")).toEqual(["idle", "idle", "idle"]);
  for (const { name } of [first, second]) await before.publishAsync(`${name}/put/AXIS1`, String(FAR_MM), { qos: 1 });
  await expect.poll(() => each(before, "json/AXIS1/RBV", "value").map(Math.sign)).toEqual([1, 1, 0]);

  await broker.stop("SIGKILL");
  for (const { run } of iocs) await expect.poll(() => run.stdout + run.stderr).toContain("will keep trying");
  // The first axis's move ends while nobody can be told, and the second's goes on.
  const local = await connectClient(first.run.url, [`${first.name}/reply/#`], { protocolVersion: 4 });
  await local.publishAsync(`${first.name}/put/AXIS1/STOP`, "1");
  await expect.poll(() => local.last(`${first.name}/reply/AXIS1/STOP`)?.state).toBe("done");
  await expect.poll(() => first.sim.motor(1).velocity).toBe(0);

  // Held, so that the client is back before the IOC is, and can hear the reply that has waited.
  first.run.child.kill("SIGSTOP");
  await broker.start();
  const after = await broker.client(["#"]);
  first.run.child.kill("SIGCONT");
  await expect.poll(() => each(after, "status", "state")).toEqual(["online", "online", "online"]);
  await expect.poll(() => after.json(`${first.name}/reply/AXIS1/VAL`)).toMatchObject([{ result: "stopped" }]);
  await expect.poll(() => each(after, "json/AXIS1/DMOV", "value")).toEqual([1, 0, 1]);
  const topics = (client) =>
    new Set(client.messages.map(({ topic }) => topic).filter((t) => /\/(json|meta)\//.test(t)));
  await expect.poll(() => topics(after)).toEqual(topics(before));
  expect(after.last(`${first.name}/json/AXIS1/RBV`).value).toBeCloseTo(first.sim.motor(1).position / 1000, 3);

  await after.publishAsync(`${second.name}/put/PMAC1/STOP_ALL`, "1");
  await expect.poll(() => after.json(`${second.name}/reply/AXIS1/VAL`)).toMatchObject([{ result: "stopped" }]);
  expect(iocs.map(({ moves }) => moves().length)).toEqual([1, 1, 0]);

  await Promise.all([second.run.stop("SIGTERM"), third.run.stop("SIGKILL")]);
  await expect.poll(() => each(after, "status", "state")).toEqual(["online", "offline", "offline"]);
  const late = await broker.client(NAMES.flatMap((name) => [`${name}/json/AXIS1/RBV`, `${name}/status`]));
  await expect.poll(() => each(late, "status", "state")).toEqual(["online", "offline", "offline"]);
  expect(late.last(`${second.name}/json/AXIS1/RBV`).severity).toBe("INVALID");
  expect(late.at(`${third.name}/json/AXIS1/RBV`)[0].properties.messageExpiryInterval).toBeLessThanOrEqual(60);
});
