import { Duplex } from "node:stream";
import type { WebSocket } from "ws";

const UNSUPPORTED_DATA = 1003;

/**
 * A WebSocket as a byte stream, with back-pressure both ways. Unlike the stream that `ws` offers, it sends a corked
 * batch as one frame, and lets what was written leave before it closes, so that a refused client learns why.
 */
export function socketStream(socket: WebSocket): Duplex {
  const stream = new Duplex({
    allowHalfOpen: false,
    read: () => socket.resume(),
    write: (chunk: Buffer, _encoding, done) => socket.send(chunk, done),
    writev: (chunks, done) => socket.send(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), done),
    final: (done) => {
      socket.close();
      done();
    },
    destroy: (error, done) => {
      socket.resume();
      socket.close();
      done(error);
    },
  });
  socket.on("message", (data, isBinary) => {
    if (stream.destroyed) return;
    if (!isBinary) {
      socket.close(UNSUPPORTED_DATA, "MQTT travels in binary frames");
      stream.destroy();
    } else if (!stream.push(data)) socket.pause();
  });
  // The reader ends the stream once it has had the last bytes, which may be a stop.
  socket.on("close", () => stream.push(null));
  socket.on("error", () => stream.destroy());
  // A write that loses the race with a close fails; the stream's "close" tells its owner all that matters.
  stream.on("error", () => {});
  return stream;
}
