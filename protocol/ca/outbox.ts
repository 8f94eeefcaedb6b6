import { type DbrType, payloadBytes } from "./dbr.js";
import type { Source } from "./directory.js";
import { elementsAs, encodeElements, encodeMetadata, type Reading } from "./encode.js";
import { Status } from "./messages.js";
import type { MessageReader } from "./reader.js";
import { MessageWriter } from "./writer.js";

/** A circuit's connection, as far as the protocol needs it. */
export interface Wire {
  /** Returns true when it has done with the bytes, so that their memory can be used again. */
  send(bytes: Buffer): boolean;
  /** Bytes that the client has not taken yet. */
  readonly unsent: number;
  /** The client has fallen behind. The wire calls the circuit's `drained` once it has caught up. */
  readonly congested: boolean;
  /** Stops or resumes calls of the circuit's `receive`. */
  setReading(reading: boolean): void;
  /** Calls back once everything else that is waiting for the processor has had a turn. */
  soon(call: () => void): void;
  /** Closes the connection after what was sent. */
  end(): void;
}

const FLUSH_BYTES = 64 * 1024;

/** What a circuit has to say, gathered into as few socket writes as possible. */
export class Outbox extends MessageWriter {
  private scheduled = false;
  private readonly scheduledFlush = (): void => {
    this.scheduled = false;
    this.flush();
  };

  constructor(private readonly wire: Wire) {
    super();
  }

  /** A read's reply or a monitor's update. A count of 0 asks for the present length. */
  value(
    command: number,
    id: number,
    type: DbrType,
    asked: number,
    source: Source,
    reading: Reading,
    p1: number = Status.NORMAL,
  ): void {
    const elements = elementsAs(source, reading.value, type);
    if (elements === undefined) return this.noValue(command, id, type, asked, Status.GETFAIL);
    const count = asked || (typeof elements === "object" ? elements.length : 1);
    // Clients take an update with no payload for the end of the subscription, so there is always room for one element.
    const at = this.add(command, type.code, count, p1, id, payloadBytes(type, count || 1));
    encodeMetadata(this, at, type, source, reading);
    // Text that is cut short must still end in a NUL.
    const cut = source.longText && type.element === "char";
    encodeElements(this, at, type, source, elements, cut ? count - 1 : count);
  }

  noValue(command: number, id: number, type: DbrType, asked: number, status: number): void {
    this.add(command, type.code, asked || 1, status, id, payloadBytes(type, asked || 1));
  }

  echo({ command, type, count, p1, p2, size, view, payload }: MessageReader): void {
    const at = this.add(command, type, count, p1, p2, size);
    this.bytes.set(new Uint8Array(view.buffer, view.byteOffset + payload, size), at);
  }

  /** For a client that has fallen behind, small answers are gathered further: each waiting write costs memory of its own. */
  flush(): void {
    if (!this.wire.congested || this.length >= FLUSH_BYTES) this.flushAll();
  }

  flushAll(): void {
    if (this.length === 0) return;
    if (this.wire.send(this.written())) this.clear();
    else this.detach();
  }

  /** Returns whether it did. */
  flushIfFull(): boolean {
    const full = this.length >= FLUSH_BYTES;
    if (full) this.flushAll();
    return full;
  }

  /** For put-completions: all that one scan cycle ends then goes in one write. */
  flushSoon(): void {
    this.flushIfFull();
    if (this.scheduled) return;
    this.scheduled = true;
    this.wire.soon(this.scheduledFlush);
  }
}
