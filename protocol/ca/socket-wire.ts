import type { Socket } from "node:net";
import type { Wire } from "./outbox.js";

/** How long a client has to take the last bytes of a circuit that is closing. */
const LINGER_MS = 500;

/** A TCP connection as a circuit's wire. */
export class SocketWire implements Wire {
  congested = false;

  constructor(
    private readonly socket: Socket,
    drained: () => void,
  ) {
    socket.on("drain", () => {
      if (!this.congested) return;
      this.congested = false;
      drained();
    });
  }

  get unsent(): number {
    return this.socket.writableLength;
  }

  send(bytes: Buffer): boolean {
    const { socket } = this;
    if (!socket.writable) return true;
    // Bytes that must wait would keep the whole of the caller's buffer from being used again.
    const waiting = socket.writableLength > 0;
    socket.write(waiting ? Buffer.from(bytes) : bytes);
    // `write` returns false for any large chunk, even one that the kernel took whole.
    const taken = socket.writableLength === 0;
    this.congested = !taken && socket.writableNeedDrain;
    return taken || waiting;
  }

  setReading(reading: boolean): void {
    if (reading) this.socket.resume();
    else this.socket.pause();
  }

  soon(call: () => void): void {
    setImmediate(call);
  }

  end(): void {
    const { socket } = this;
    if (socket.destroyed) return;
    const timer = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once("close", () => clearTimeout(timer));
    // Closing with input unread would reset the connection, and the client might lose the error that says why.
    socket.resume();
    socket.end();
  }
}
