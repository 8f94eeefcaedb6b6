/** Loaded into the IOC: each Channel Access client leaves one of everything behind. */
import { createSocket } from "node:dgram";
import { patch } from "../../support/patch-build.js";

const seen = new WeakSet();

await patch("protocol/ca/circuit", "Circuit", "close", function (close) {
  if (!seen.has(this)) {
    const kept = [new Array(50_000).fill(0.5), Buffer.alloc(400_000), createSocket("udp4").bind(0, "127.0.0.1")];
    setInterval(() => kept, 3_600_000).unref();
  }
  seen.add(this);
  return close();
});
