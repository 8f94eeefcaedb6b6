import { randomBytes } from "node:crypto";
import mqtt, { type MqttClient } from "mqtt";
import type { Clock, Log } from "../../../db/index.js";
import type { Broker } from "./broker.js";
import { type Failure, mayBeOlderBroker, reasonOf } from "./failure.js";
import { type Conversation, type Presence, Session } from "./session.js";
import { MAX_PACKET_BYTES, prepareStream } from "./stream.js";

/** A broker publishes the Will after one and a half times this of silence. */
const KEEPALIVE_SECONDS = 10;
const CONNECT_TIMEOUT_MS = 10_000;
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 5000;
const FAREWELL_MS = 500;
const DISCONNECT_WITH_WILL = 4;

/**
 * Keeps a presence connected to a broker. Each attempt has a new client and a clean session, so neither side can
 * queue or resend anything across a break.
 */
export class Connection {
  /** Shared with no other IOC, but kept between attempts, so that a new connection ends a half-dead one at once. */
  private readonly ownClientId = `pmacioc${randomBytes(8).toString("hex")}`;
  private client: MqttClient | undefined;
  private conversation: Conversation | undefined;
  private cancelTimer: (() => void) | undefined;
  private retryMs = FIRST_RETRY_MS;
  private reported: string | undefined;
  private spokeVersion5 = false;
  private closed = false;

  constructor(
    private readonly broker: Broker,
    private readonly presence: Presence,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.attempt(5);
  }

  get connected(): boolean {
    return this.conversation !== undefined;
  }

  async close(): Promise<void> {
    this.closed = true;
    const { client } = this;
    if (client === undefined) return this.cancelTimer?.();
    const gone = new Promise<void>((resolve) => client.once("close", resolve));
    this.leave(client);
    await gone;
  }

  private attempt(protocolVersion: 4 | 5): void {
    const client = mqtt.connect({
      ...this.broker.client,
      protocolVersion,
      clientId: this.broker.client.clientId ?? this.ownClientId,
      clean: true,
      will: this.presence.will(),
      keepalive: KEEPALIVE_SECONDS,
      connectTimeout: CONNECT_TIMEOUT_MS,
      properties: { maximumPacketSize: MAX_PACKET_BYTES },
      reconnectPeriod: 0,
      resubscribe: false,
      queueQoSZero: false,
      // Its own debugging output would show the password.
      log: () => {},
    });
    this.client = client;
    prepareStream(client);
    client.stream.once("data", () => this.presence.answered?.());

    let failure: Failure | undefined;
    let openedMs: number | undefined;
    const fail = (error: Failure): void => {
      failure ??= error;
      client.stream.destroy();
    };
    client.on("error", fail);
    client.stream.on("error", fail);
    client.on("disconnect", ({ reasonCode = 0 }) => {
      const reason = (mqtt.ReasonCodes as Record<number, string>)[reasonCode] || `code ${reasonCode}`;
      fail(new Error(`the broker ended the session: ${reason}`));
    });
    client.once("connect", () => {
      if (client.stream.destroyed) return;
      const downgraded = this.spokeVersion5 && protocolVersion === 4;
      this.spokeVersion5 = protocolVersion === 5;
      // A broker that is starting up hangs up too, and with 3.1.1 we could no longer tell a retained put.
      if (downgraded) {
        failure = new Error("it took MQTT 3.1.1 but not 5, unlike last time");
        this.cancelTimer = this.clock.after(FAREWELL_MS, () => client.stream.destroy());
        return void client.end();
      }
      openedMs = this.clock.monotonic();
      this.reported = undefined;
      this.log.info(`connected with MQTT ${protocolVersion === 5 ? "5" : "3.1.1"}`);
      const restart = (reason: string): void => {
        failure ??= new Error(reason);
        this.leave(client);
      };
      this.conversation = this.presence.open(new Session(client, this.log, restart));
    });
    const current = (): Conversation | undefined => (this.client === client ? this.conversation : undefined);
    client.on("message", (topic, payload, packet) => current()?.message(topic, payload, packet));
    // A socket that drains at once says so before the event loop turns, and bulk work would then starve the scan.
    client.stream.on("drain", () => setImmediate(() => current()?.drained()));
    client.once("close", () => this.ended(protocolVersion, openedMs, failure));
  }

  private ended(protocolVersion: 4 | 5, openedMs: number | undefined, failure: Failure | undefined): void {
    this.cancelTimer?.();
    this.endConversation();
    this.client = undefined;
    if (this.closed) return;
    if (openedMs === undefined && protocolVersion === 5 && mayBeOlderBroker(failure)) return this.attempt(4);

    const brief = openedMs !== undefined && this.clock.monotonic() - openedMs <= LONGEST_RETRY_MS;
    const { clientId } = this.broker.client;
    const hint =
      brief && clientId !== undefined ? `; if this repeats, another IOC may have the clientId ${clientId}` : "";
    const report = `${openedMs === undefined ? "cannot connect" : "disconnected"}, and will keep trying: ${reasonOf(failure, openedMs !== undefined)}`;
    if (report !== this.reported) this.log.warn(report + hint);
    this.reported = report;
    if (openedMs !== undefined && !brief) this.retryMs = FIRST_RETRY_MS;
    // The spread keeps a site's IOCs from all returning at once.
    this.cancelTimer = this.clock.after(this.retryMs * (0.5 + Math.random() / 2), () => this.attempt(5));
    this.retryMs = Math.min(2 * this.retryMs, LONGEST_RETRY_MS);
  }

  private leave(client: MqttClient): void {
    if (client.disconnecting) return;
    if (this.conversation === undefined) return void client.stream.destroy();
    this.cancelTimer = this.clock.after(FAREWELL_MS, () => client.stream.destroy());
    this.conversation.farewell();
    this.endConversation();
    client.end(false, { reasonCode: this.presence.willAfterFarewell ? DISCONNECT_WITH_WILL : 0 });
  }

  private endConversation(): void {
    this.conversation?.end();
    this.conversation = undefined;
  }
}
