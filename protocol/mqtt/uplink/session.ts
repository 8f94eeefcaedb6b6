import type { Writable } from "node:stream";
import type { IClientPublishOptions, IClientSubscribeOptions, IPublishPacket, MqttClient } from "mqtt";
import type { Log, PutOptions } from "../../../db/index.js";
import type { Payload } from "../encode.js";

/** With this much unsent, the broker is not keeping up, and even discrete changes are merged. */
const CONGESTED_BYTES = 1024 * 1024;
/** Room for a packet's header and properties. */
const HEADER_BYTES = 32;

/**
 * Commands come with the retain flag that their publisher set, and old retained ones do not come at all.
 * MQTT 3.1.1 ignores both requests, and flags only the old ones.
 */
export const LIVE_COMMANDS = { rap: true, rh: 2 } as const;

export const replayOf = ({ retain, dup }: IPublishPacket): PutOptions["replay"] =>
  retain ? "retained" : dup ? "redelivered" : undefined;

const bufferOf = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

/** One accepted connection to a broker. Nothing given to it outlives it. */
export class Session {
  private readonly stream: Writable;
  private readonly maxPacketBytes: number;
  private warnedOfSize = false;

  constructor(
    private readonly client: MqttClient,
    private readonly log: Log,
    /** Says farewell, disconnects and connects again. */
    readonly restart: (reason: string) => void,
  ) {
    this.stream = client.stream as Writable;
    this.maxPacketBytes = client.serverProperties?.maximumPacketSize ?? Number.POSITIVE_INFINITY;
  }

  /** Whether the broker lets messages expire, as MQTT 5 does. */
  get expires(): boolean {
    return this.client.options.protocolVersion === 5;
  }

  /** Bulk work should wait for `Conversation.drained`. */
  get busy(): boolean {
    return this.stream.writableNeedDrain;
  }

  /** Everything should wait for `Conversation.drained`. */
  get congested(): boolean {
    return this.stream.writableLength > CONGESTED_BYTES;
  }

  /** At QoS 0 unless told otherwise: a broker keeps the order only of messages with one QoS. */
  publish(topic: string, payload: Payload, options?: IClientPublishOptions): void {
    if (!this.warnedOfSize && topic.length + payload.length + HEADER_BYTES > this.maxPacketBytes) {
      this.warnedOfSize = true;
      this.log.warn(
        `the broker takes no packet above ${this.maxPacketBytes} bytes, too few for ${topic}; raise its limit`,
      );
    }
    this.client.publish(topic, typeof payload === "string" ? payload : bufferOf(payload), options);
  }

  subscribe(filter: string, options: IClientSubscribeOptions): void {
    this.client.subscribe(filter, options, (error) => {
      if (error && this.client.connected && !this.stream.destroyed) {
        this.log.warn(`the broker refused the subscription to ${filter}; allow it in the broker's access rules`);
      }
    });
  }
}

/** What an uplink does during one session. */
export interface Conversation {
  message(topic: string, payload: Buffer, packet: IPublishPacket): void;
  /** The session is no longer busy. */
  drained(): void;
  /** Publishes the last words before a disconnection on purpose. */
  farewell(): void;
  /** The session is over: release every monitor and timer. */
  end(): void;
}

/** What an uplink is to its broker: our topic trees, or a Sparkplug edge node. */
export interface Presence {
  /** For the next connection. */
  will(): { readonly topic: string; readonly payload: Buffer; readonly qos: 1; readonly retain: boolean };
  /** The broker has answered the CONNECT that held the last Will, whether or not it accepted it. */
  answered?(): void;
  /** Whether an MQTT 5 broker is to publish the Will even after a farewell. */
  readonly willAfterFarewell: boolean;
  open(session: Session): Conversation;
}
