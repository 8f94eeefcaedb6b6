import { isUtf8 } from "node:buffer";
import { EXTENDED, EXTENDED_HEADER_BYTES, HEADER_BYTES, type Header, viewOf } from "./messages.js";

const EMPTY: Buffer = Buffer.alloc(0);
const EMPTY_VIEW = viewOf(EMPTY);

/** Splits a byte stream into messages. After `next`, the reader itself is the message, so none is allocated. */
export class MessageReader implements Header {
  command = 0;
  size = 0;
  type = 0;
  count = 0;
  p1 = 0;
  p2 = 0;
  /** The payload is beyond the limit, and is skipped as it arrives. */
  oversized = false;
  /** Where the payload starts in `view`. */
  payload = 0;
  view = EMPTY_VIEW;
  private bytes = EMPTY;
  private start = 0;
  private end = 0;
  private toSkip = 0;

  constructor(private readonly maxPayloadBytes: number) {}

  /** The chunk is kept, not copied, so the caller must leave it unchanged. */
  push(chunk: Buffer): void {
    const left = this.end - this.start;
    if (left === 0) return this.use(chunk, chunk.length);
    if (this.end + chunk.length > this.bytes.length) {
      // Room in proportion to the part held keeps a message that arrives byte by byte from costing quadratic time.
      const larger = Buffer.allocUnsafe(2 * left + chunk.length);
      this.bytes.copy(larger, 0, this.start, this.end);
      this.use(larger, left);
    }
    this.end += chunk.copy(this.bytes, this.end);
  }

  /** Moves to the next message. False when no whole one is left. */
  next(): boolean {
    if (this.toSkip > 0) {
      const skipped = Math.min(this.toSkip, this.end - this.start);
      this.start += skipped;
      this.toSkip -= skipped;
    }
    const { view, start } = this;
    const available = this.end - start;
    // An idle circuit must not keep the memory of its last, perhaps very large, message.
    if (available === 0) this.use(EMPTY, 0);
    if (available < HEADER_BYTES) return false;
    let size = view.getUint16(start + 2);
    let count = view.getUint16(start + 6);
    let headerBytes = HEADER_BYTES;
    if (size === EXTENDED) {
      if (available < EXTENDED_HEADER_BYTES) return false;
      size = view.getUint32(start + 16);
      count = view.getUint32(start + 20);
      headerBytes = EXTENDED_HEADER_BYTES;
    }
    this.oversized = size > this.maxPayloadBytes;
    if (!this.oversized && available < headerBytes + size) return false;
    this.command = view.getUint16(start);
    this.size = size;
    this.type = view.getUint16(start + 4);
    this.count = count;
    this.p1 = view.getUint32(start + 8);
    this.p2 = view.getUint32(start + 12);
    this.payload = start + headerBytes;
    this.start = this.payload;
    if (this.oversized) this.toSkip = size;
    else this.start += size;
    return true;
  }

  /** The text at this offset in the payload, up to its NUL. The protocol names no encoding: UTF-8, or else Latin-1. */
  text(offset = 0, maxBytes = this.size): string {
    const { bytes } = this;
    const from = this.payload + offset;
    const limit = Math.min(from + maxBytes, this.payload + this.size);
    let to = from;
    let allBits = 0;
    for (; to < limit && bytes[to] !== 0; to++) allBits |= bytes[to] ?? 0;
    return bytes.toString(allBits >= 0x80 && isUtf8(bytes.subarray(from, to)) ? "utf8" : "latin1", from, to);
  }

  private use(bytes: Buffer, length: number): void {
    this.bytes = bytes;
    this.view = bytes === EMPTY ? EMPTY_VIEW : viewOf(bytes);
    this.start = 0;
    this.end = length;
  }
}
