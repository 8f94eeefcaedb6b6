import { expect, it } from "vitest";
import { authorityIn } from "../../support/certificates.js";
import { tempFolder } from "../../support/folders.js";
import { startTestIoc } from "../../support/ioc.js";
import { startMosquitto } from "../../support/mosquitto.js";

async function secureSite() {
  const folder = tempFolder();
  const { ca, issue } = authorityIn(folder);
  const { cert, key } = issue("broker");
  const tls = [`cafile ${ca}`, `certfile ${cert}`, `keyfile ${key}`];
  const demanding = [...tls, "require_certificate true", "use_identity_as_username true"];
  const broker = await startMosquitto({ listeners: [tls, demanding] });
  const [open, strict] = broker.ports.map((port) => `mqtts://127.0.0.1:${port}`);
  return { broker, open, strict, ca, issue, stranger: authorityIn(folder, "stranger") };
}

const startIoc = (name, uplink) => startTestIoc({ axes: 1, config: { name, uplinks: [uplink] } });

it("connects over TLS, with and without a client certificate", async () => {
  const { broker, open, strict, ca, issue } = await secureSite();
  const client = await broker.client(["+/status", "+/reply/#"]);
  await startIoc("plain", { url: open, ca });
  await startIoc("certified", { url: strict, ca, ...issue("bl7"), puts: true });
  for (const name of ["plain", "certified"])
    await expect.poll(() => client.last(`${name}/status`)?.state).toBe("online");
  expect(broker.log()).toContain("u'bl7'");
  await client.publishAsync("certified/put/AXIS1", "3");
  await expect.poll(() => client.last("certified/reply/AXIS1/VAL")).toMatchObject({ state: "done", value: 3 });
});

it("says why a TLS connection fails, and publishes nothing", async () => {
  const { broker, open, strict, ca, stranger } = await secureSite();
  const client = await broker.client(["#"]);
  const cases = [
    [{ url: open }, "give its file as ca"],
    [{ url: open, ca: stranger.ca }, "give its file as ca"],
    [{ url: strict, ca }, "client certificate"],
    [{ url: strict, ca, ...stranger.issue("bl8") }, "client certificate"],
    [{ url: open.replace("mqtts", "mqtt") }, "the url suits the port"],
    [{ url: broker.url.replace("mqtt", "mqtts"), ca }, "the url suits the port"],
  ];
  for (const [uplink, reason] of cases) {
    const { log, close } = await startIoc("bl1", uplink);
    await expect.poll(() => log.lines.find((line) => line.includes("cannot connect"))).toContain(reason);
    await close();
  }
  expect(client.messages).toEqual([]);
});
