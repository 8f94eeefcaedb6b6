import type { Socket } from "node:net";
import type { Writable } from "node:stream";
import type { MqttClient } from "mqtt";

export const MAX_PACKET_BYTES = 1024 * 1024;
/** The most that a socket hands over at once. */
const CHUNK_BYTES = 64 * 1024;

/** MQTT 3.1.1 cannot tell a broker our limit, and the client would buffer up to 256 MB. */
function limitPacketSize(client: MqttClient): void {
  let unparsed = 0;
  client.on("packetreceive", () => {
    unparsed = 0;
  });
  client.stream.on("data", (chunk: Buffer) => {
    unparsed += chunk.length;
    if (unparsed <= MAX_PACKET_BYTES + CHUNK_BYTES) return;
    client.stream.destroy(new Error(`the broker sent a packet above the limit of ${MAX_PACKET_BYTES} bytes`));
  });
}

/** The client writes a packet in five or so pieces, and its WebSocket would make a frame of each. */
function joinWrites(stream: Writable): void {
  stream._writev ??= (chunks, done) => {
    const bytes = Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer));
    const writeFrom = (at: number, error?: Error | null): void => {
      if (error || at >= bytes.length) return done(error);
      stream._write(bytes.subarray(at, at + CHUNK_BYTES), "binary", (failed) => writeFrom(at + CHUNK_BYTES, failed));
    };
    writeFrom(0);
  };
}

/** Mends what the client leaves undone on its stream. */
export function prepareStream(client: MqttClient): void {
  (client.stream as Partial<Socket>).setNoDelay?.(true);
  joinWrites(client.stream as Writable);
  limitPacketSize(client);
}
