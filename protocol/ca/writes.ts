import type { Caller, Database, Outcome, PutObserver, Pv, Value } from "../../db/index.js";
import type { Channel } from "./channel.js";
import { Completions } from "./completions.js";
import { DBR_PUT_ACKT, type DbrType } from "./dbr.js";
import { decodeValue } from "./decode.js";
import { Command, type Header, Status } from "./messages.js";
import type { Outbox } from "./outbox.js";
import type { MessageReader } from "./reader.js";

/** One WRITE or WRITE_NOTIFY, from its arrival to its answer. */
class Write implements Header, PutObserver {
  readonly command: number;
  readonly size: number;
  readonly type: number;
  readonly count: number;
  readonly p1: number;
  readonly p2: number;
  underWay = false;

  constructor(
    request: Header,
    readonly channel: Channel,
    private readonly owner: Writes,
  ) {
    this.command = request.command;
    this.size = request.size;
    this.type = request.type;
    this.count = request.count;
    this.p1 = request.p1;
    this.p2 = request.p2;
  }

  accepted(): void {
    this.underWay = true;
  }

  ended(outcome: Outcome): void {
    this.owner.ended(this, outcome);
  }
}

const UNOBSERVED: PutObserver = { ended: () => {} };

function targetOf({ source }: Channel, type: DbrType): Pv {
  if (type.family !== "acknowledge") return source.pv;
  return type.code === DBR_PUT_ACKT ? source.acknowledgement.ackt : source.acknowledgement.acks;
}

/** The writes of one circuit. Each goes to the database at once: none ever waits behind another. */
export class Writes {
  private pending = 0;
  private readonly completions = new Completions();

  constructor(
    private readonly db: Database,
    private readonly out: Outbox,
    private readonly maxPending: number,
  ) {}

  write(message: MessageReader, type: DbrType, channel: Channel, caller: Caller): void {
    const pv = targetOf(channel, type);
    const value =
      type.family === "acknowledge" && message.count > 0
        ? message.view.getUint16(message.payload)
        : decodeValue(message, type, channel.source);
    const write = new Write(message, channel, this);
    if (this.pending < this.maxPending) {
      this.pending += 1;
      this.db.put(pv, value, caller, write);
      return;
    }
    if (pv.record.isStop(pv.field, value as Value)) this.db.put(pv, value, caller, UNOBSERVED);
    this.answer(write, Status.PUTCBINPROG, `${pv.name}: ${this.maxPending} writes on this circuit are still under way`);
  }

  ended(write: Write, outcome: Outcome): void {
    if (outcome.result === "ok") return this.finish(write, Status.NORMAL, "");
    const failure = outcome.result === "denied" ? Status.NOWTACCESS : Status.PUTFAIL;
    const { record } = write.channel.source.pv;
    if (write.command === Command.WRITE_NOTIFY && write.channel.open) {
      const answer = (success: boolean): void => this.finish(write, success ? Status.NORMAL : failure, "");
      return this.completions.complete(record, outcome, answer);
    }
    this.completions.note(record, outcome);
    this.finish(write, failure, outcome.message);
  }

  close(): void {
    this.completions.close();
  }

  private finish(write: Write, status: number, why: string): void {
    this.pending -= 1;
    this.answer(write, status, why);
  }

  /** A plain write is answered only when it is refused: how the motion that it began ends is told by the alarm. */
  private answer(write: Write, status: number, why: string): void {
    if (!write.channel.open) return;
    if (write.command === Command.WRITE_NOTIFY) this.out.add(write.command, write.type, write.count, status, write.p2);
    else if (status !== Status.NORMAL && !write.underWay) this.out.error(write, write.channel.clientId, status, why);
    else return;
    this.out.flushSoon();
  }
}
