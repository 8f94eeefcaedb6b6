/** The physical limit: a socket that asks the controller, and does nothing with the answer but wait for its end. */
import { reach } from "../processes.js";

const ACK = 6;

export async function connectBare(port) {
  const socket = await reach(port);
  let reply = "";
  let answered;
  socket.on("data", (bytes) => {
    reply += bytes.latin1Slice();
    if (bytes.at(-1) === ACK) answered(reply);
  });
  const ask = (line) =>
    new Promise((resolve) => {
      [reply, answered] = ["", resolve];
      const packet = Buffer.from(`\x40\xbf\0\0\0\0\0\0${line}`, "latin1");
      packet.writeUInt16BE(line.length, 6);
      socket.write(packet);
    });
  return { ask, close: () => socket.destroy() };
}
