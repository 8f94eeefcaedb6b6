import type { Socket } from "node:net";
import type { CommandPort } from "../command-port.js";
import type { Piece } from "./reply-faults.js";

/** A client that leaves this much unread is cut off. */
const MAX_UNSENT_BYTES = 4 << 20;

/** One client's socket, and the replies on their way to it, which always keep their order. */
export class Connection {
  /** Its requests that have not been run and answered yet. */
  waiting = 0;
  /** A control character needs no answer before the next request. */
  lastWasUrgent = false;
  private readonly outbox: Piece[] = [];
  private timer: NodeJS.Timeout | undefined;

  constructor(
    readonly id: number,
    readonly socket: Socket,
    readonly port: CommandPort,
  ) {
    socket.on("close", () => clearTimeout(this.timer));
  }

  get owesReply(): boolean {
    return this.waiting > 0 || this.outbox.length > 0;
  }

  send(pieces: readonly Piece[]): void {
    for (const piece of pieces) this.outbox.push(piece);
    if (!this.timer) this.drain();
  }

  reset(): void {
    if (!this.socket.destroyed) this.socket.resetAndDestroy();
  }

  private drain(): void {
    this.timer = undefined;
    for (let piece = this.outbox[0]; piece && this.socket.writable; piece = this.outbox[0]) {
      if (piece.afterMs > 0) {
        this.timer = setTimeout(() => this.drain(), piece.afterMs);
        piece.afterMs = 0;
        return;
      }
      this.outbox.shift();
      if (piece.text) this.socket.write(piece.text, "latin1");
      if (this.socket.writableLength > MAX_UNSENT_BYTES) this.reset();
    }
  }
}
