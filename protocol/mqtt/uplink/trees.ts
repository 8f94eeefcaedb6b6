import type { IPublishPacket } from "mqtt";
import { type Caller, type Database, type Log, READ_ONLY } from "../../../db/index.js";
import { encodeStatus } from "../encode.js";
import { indexPayload } from "../record-index.js";
import type { PvTree, Topics } from "../topics.js";
import { relayFrames } from "./frames.js";
import { Puts } from "./puts.js";
import { type Conversation, LIVE_COMMANDS, type Presence, type Session } from "./session.js";
import { TwinWatch } from "./twin.js";
import { Values } from "./values.js";

const STATUS_PERIOD_MS = 5000;
/** An `online` that is not renewed for three periods means nothing. */
const STATUS_LIFE_MS = 3 * STATUS_PERIOD_MS;
const ONLINE = { retain: true, properties: { messageExpiryInterval: STATUS_LIFE_MS / 1000 } };

export interface TreesOptions {
  readonly db: Database;
  readonly log: Log;
  readonly caller: Caller;
  readonly maxRate: number;
  readonly topics: Topics;
  readonly trees: readonly (PvTree | "frame")[];
  /** With the config's prefix. */
  readonly iocPrefix: string;
  readonly version: string;
}

function stateIn(payload: Buffer): unknown {
  try {
    return JSON.parse(payload.toString()).state;
  } catch {
    return undefined;
  }
}

class TreesConversation implements Conversation {
  private readonly values: Values;
  private readonly stopFrames: (() => void)[];
  private twinHeardMs = 0;
  /** `online` waits for the values, so that it vouches for them. */
  private statusOwed = true;
  private statusesSent = 0;
  /** Whether the broker has passed our own status back, or we have warned that it does not. */
  private echoSettled = false;
  private cancelTick: () => void;

  constructor(
    private readonly options: TreesOptions,
    private readonly session: Session,
    private readonly puts: Puts,
    private readonly twin: TwinWatch,
    private readonly ended: () => void,
  ) {
    const { db, topics, trees, maxRate, iocPrefix } = options;
    twin.reset();
    this.values = new Values(db, session, { topics, maxRate, trees: trees.filter((tree) => tree !== "frame") });
    this.stopFrames = (trees.includes("frame") ? db.controllers : []).map(({ name, frames }) =>
      relayFrames(frames, topics.frame(name), maxRate, session, db.clock),
    );
    // First, so that a twin's retained status comes before any put.
    session.subscribe(topics.status, { qos: 0 });
    // At QoS 0 a broker never sends a put twice, nor holds a move back while a later stop overtakes it.
    session.subscribe(topics.put("#"), { qos: 0, ...LIVE_COMMANDS });
    if (trees.includes("meta")) {
      const index = indexPayload(db, { iocPrefix, consoles: [] }, READ_ONLY);
      session.publish(topics.index, JSON.stringify(index), { retain: true });
    }
    this.cancelTick = db.clock.after(STATUS_PERIOD_MS, () => this.tick());
    this.values.afresh();
    this.drained();
  }

  message(topic: string, payload: Buffer, packet: IPublishPacket): void {
    const { topics } = this.options;
    const parsed = topics.parse(topic);
    if (parsed?.tree === "put") this.puts.receive(parsed.path, payload, packet, this.twin.refusal);
    else if (topic === topics.status) this.heardStatus(payload, packet.retain);
  }

  drained(): void {
    this.sendReplies();
    this.values.resume();
    if (this.statusOwed && this.values.caughtUp) this.sendStatus();
  }

  sendReplies(): void {
    while (!this.session.congested) {
      const reply = this.puts.take();
      if (reply === undefined) return;
      const { topic, payload, record, correlationData } = reply;
      if (record !== undefined) this.values.flush(record);
      this.session.publish(topic, payload, correlationData && { properties: { correlationData } });
    }
  }

  farewell(): void {
    const { db, topics, version } = this.options;
    this.sendReplies();
    this.values.abandon();
    this.session.publish(topics.status, encodeStatus("offline", version, db.clock.now()), { retain: true });
  }

  end(): void {
    this.cancelTick();
    this.values.close();
    for (const stop of this.stopFrames) stop();
    this.ended();
  }

  private heardStatus(payload: Buffer, retained: boolean): void {
    const state = stateIn(payload);
    if (this.twin.isOurs(payload)) this.echoSettled ||= !retained;
    else if (retained) this.twin.suspect(state === "online");
    else if (state === "online") {
      this.twinHeardMs = this.options.db.clock.monotonic();
      if (this.twin.seen()) this.sendStatus();
    } else if (state === "offline") this.reclaim();
  }

  /** A twin that has gone, or the late Will of our own last run, has left our topics saying what is not so. */
  private reclaim(): void {
    this.twin.gone();
    this.values.afresh();
    this.statusOwed = true;
    this.drained();
  }

  private tick(): void {
    const { clock } = this.options.db;
    this.cancelTick = clock.after(STATUS_PERIOD_MS, () => this.tick());
    // A living twin would have answered our status.
    if (this.statusesSent > 0) this.twin.suspect(false);
    if (this.statusesSent > 1 && !this.session.busy) this.checkEcho();
    if (this.twin.confirmed && clock.monotonic() - this.twinHeardMs > STATUS_LIFE_MS) return this.reclaim();
    if (!this.statusOwed) this.sendStatus();
    this.values.renew();
    this.drained();
  }

  /** At QoS 0, a broker drops what its access rules forbid without a word. */
  private checkEcho(): void {
    if (this.echoSettled) return;
    this.echoSettled = true;
    const { log, topics } = this.options;
    log.warn(
      `the broker does not pass on ${topics.status}, so it may be dropping our values too; ` +
        `its access rules must let this client write ${topics.root}/# and read ${topics.status}`,
    );
  }

  private sendStatus(): void {
    this.statusOwed = this.session.congested;
    if (this.statusOwed) return;
    const { db, topics, version } = this.options;
    const payload = Buffer.from(encodeStatus("online", version, db.clock.now()));
    this.twin.announced(payload);
    this.statusesSent += 1;
    this.session.publish(topics.status, payload, ONLINE);
  }
}

/** The IOC's own topic trees on a site broker. */
export function treesPresence(options: TreesOptions): Presence {
  const { db, log, topics, caller, version } = options;
  let current: TreesConversation | undefined;
  // It outlives a session: a move that ends while the broker is away is answered when the broker returns.
  const puts = new Puts(db, topics, caller, log, () => current?.sendReplies());
  const twin = new TwinWatch(`the name ${topics.root}`, log);
  return {
    will: () => {
      const payload = Buffer.from(encodeStatus("offline", version, db.clock.now()));
      return { topic: topics.status, payload, qos: 1, retain: true };
    },
    willAfterFarewell: false,
    open(session) {
      current = new TreesConversation(options, session, puts, twin, () => {
        current = undefined;
      });
      return current;
    },
  };
}
