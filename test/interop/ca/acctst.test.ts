import { expect, test } from "vitest";
import { serverOf, serverOver } from "../../protocol/ca/serving.js";
import { epicsTools } from "./epics.js";

// It takes about three minutes against any server, most of them in waits of its own, whatever the channel count.
test("EPICS Base's conformance test passes against a soft ao, with its default arguments", {
  timeout: 900_000,
}, async () => {
  const { db, server } = await serverOf([{ name: "SCRATCH", type: "ao" }]);
  const acctst = (await epicsTools(server.udpPort)).start("acctst", "SCRATCH");
  const output = () => acctst.stdout + acctst.stderr;

  await expect.poll(output, { timeout: 300_000 }).toMatch(/Please force test channel to disconnect|assert/i);
  await server.close();
  await serverOver(db, { port: server.udpPort });

  // A failed assertion suspends acctst instead of ending it.
  await expect.poll(() => acctst.code !== undefined || /assert/i.test(output()), { timeout: 600_000 }).toBe(true);
  expect(output()).toContain("Test Complete");
  expect(acctst.code).toBe(0);
});
