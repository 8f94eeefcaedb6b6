import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/** The network between the browser and the IOC. `stall` holds every byte until `mend`; `cut` drops the connections. */
export async function startRelay(port) {
  const peers = new Map();
  let state = "whole";
  const server = createServer((browser) => {
    if (state === "cut") return browser.destroy();
    const ioc = connect(port, "127.0.0.1");
    for (const [from, to] of [
      [browser, ioc],
      [ioc, browser],
    ]) {
      peers.set(from, to);
      from.setNoDelay().on("error", () => to.destroy());
      from.on("close", () => peers.delete(from));
      if (state === "whole") from.pipe(to);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => {
    state = "cut";
    for (const socket of peers.keys()) socket.destroy();
  };
  onTestFinished(() => {
    cut();
    server.close();
  });
  return {
    port: server.address().port,
    cut,
    stall() {
      state = "stalled";
      for (const [from, to] of peers) from.unpipe(to).pause();
    },
    mend() {
      if (state === "stalled") for (const [from, to] of peers) from.pipe(to);
      state = "whole";
    },
  };
}
