import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/**
 * The network between the browser and the IOC. Until `mend`, `delay` makes every byte late, `stall` holds them all, and
 * `cut` drops the connections.
 */
export async function startRelay(port) {
  const sockets = new Set();
  const held = [];
  let [delayMs, broken] = [0, false];
  const deliver = () => {
    while (held.length > 0 && performance.now() - held[0].sentMs >= delayMs) held.shift().arrive();
  };
  const send = (arrive) => {
    held.push({ sentMs: performance.now(), arrive });
    deliver();
  };
  const forward = (from, to) => {
    sockets.add(from);
    from.setNoDelay().on("error", () => {});
    from.on("data", (bytes) => send(() => to.write(bytes)));
    from.on("close", () => send(() => to.end()));
  };
  const server = createServer((browser) => {
    if (broken) return browser.destroy();
    const ioc = connect(port, "127.0.0.1");
    forward(browser, ioc);
    forward(ioc, browser);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const timer = setInterval(deliver, 50);
  const cut = () => {
    broken = true;
    for (const socket of sockets) socket.destroy();
  };
  const delay = (ms) => {
    delayMs = ms;
  };
  onTestFinished(() => {
    cut();
    clearInterval(timer);
    server.close();
  });
  return {
    ...{ port: server.address().port, cut, delay },
    stall: () => delay(Infinity),
    mend() {
      [delayMs, broken] = [0, false];
      deliver();
    },
  };
}
