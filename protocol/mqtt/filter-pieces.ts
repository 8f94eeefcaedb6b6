import { measure, PacketType, typeOf } from "./wire.js";

const FILTERS_PER_PIECE = 128;
const ID_BYTES = 2;
const LENGTH_BYTES = 2;

function packetOf(firstByte: number, parts: readonly Buffer[]): Buffer {
  const header = [firstByte];
  let left = parts.reduce((sum, { length }) => sum + length, 0);
  for (; left >= 0x80; left >>= 7) header.push((left & 0x7f) | 0x80);
  return Buffer.concat([Buffer.from([...header, left]), ...parts]);
}

/**
 * Hands aedes a SUBSCRIBE or UNSUBSCRIBE a piece at a time, and joins its answers into the one that the client expects.
 * Given the whole, aedes keeps the scan and every stop waiting for all its filters, and gives a filter that is listed
 * twice only one return code, over which clients hang up.
 */
export class FilterPieces {
  private readonly type: number;
  private readonly id: Buffer;
  private at: number;
  private unanswered = 0;
  private readonly codes: Buffer[] = [];

  /** Undefined when the packet can go as it is. */
  static of(packet: Buffer): FilterPieces | undefined {
    const type = typeOf(packet);
    if (type !== PacketType.SUBSCRIBE && type !== PacketType.UNSUBSCRIBE) return undefined;
    const pieces = new FilterPieces(packet);
    return pieces.endOfPiece() < packet.length ? pieces : undefined;
  }

  private constructor(private readonly packet: Buffer) {
    const body = measure(packet, 0)?.header ?? 0;
    this.type = typeOf(packet);
    this.at = body + ID_BYTES;
    this.id = packet.subarray(body, this.at);
  }

  get bytes(): number {
    return this.packet.length;
  }

  get hasMore(): boolean {
    return this.at < this.packet.length;
  }

  get answered(): boolean {
    return !this.hasMore && this.unanswered === 0;
  }

  next(): Buffer {
    const filters = this.packet.subarray(this.at, this.endOfPiece());
    this.at += filters.length;
    this.unanswered += 1;
    return packetOf(this.packet.readUInt8(0), [this.id, filters]);
  }

  /** Of these whole packets from aedes, what the client is to get. */
  *passed(bytes: Buffer): Iterable<Buffer> {
    for (let start = 0; start < bytes.length; ) {
      const { header = 0, total = bytes.length } = measure(bytes, start) ?? {};
      const packet = bytes.subarray(start, start + total);
      start += total;
      // Each acknowledgement's type follows that of its request.
      if (typeOf(packet) !== this.type + 1) yield packet;
      else {
        this.codes.push(packet.subarray(header + ID_BYTES));
        this.unanswered -= 1;
        if (this.answered) yield packetOf(packet.readUInt8(0), [this.id, ...this.codes]);
      }
    }
  }

  /** A filter that is cut short ends its piece, for aedes to refuse. */
  private endOfPiece(): number {
    const { packet } = this;
    const qosBytes = this.type === PacketType.SUBSCRIBE ? 1 : 0;
    const seen = new Set<string>();
    let end = this.at;
    while (end < packet.length && seen.size < FILTERS_PER_PIECE) {
      if (end + LENGTH_BYTES > packet.length) return packet.length;
      const after = end + LENGTH_BYTES + packet.readUInt16BE(end);
      const filter = packet.toString("utf8", end + LENGTH_BYTES, after);
      if (seen.has(filter)) break;
      seen.add(filter);
      end = after + qosBytes;
    }
    return end;
  }
}
