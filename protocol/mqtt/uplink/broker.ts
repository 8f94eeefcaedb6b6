import type { IClientOptions, MqttProtocol } from "mqtt";

export interface BrokerOptions
  extends Pick<IClientOptions, "username" | "password" | "clientId" | "ca" | "cert" | "key"> {
  /** `mqtt:`, `mqtts:`, `ws:` or `wss:`. Its path and query may hold a token, so it goes into no message. */
  readonly url: string;
}

/** A site broker, as the client needs it and as a log may name it. */
export interface Broker {
  /** Scheme, host and port alone. */
  readonly address: string;
  readonly client: IClientOptions;
}

const DEFAULT_PORTS: Readonly<Record<string, number>> = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 };

export function brokerOf({ url, ...logIn }: BrokerOptions): Broker {
  const parsed = new URL(url);
  // In `user:12/34@host` the slash ends the authority early, and the start of the password is taken for a port.
  if (`${parsed.pathname}${parsed.search}${parsed.hash}`.includes("@")) {
    throw new Error("the url seems to hold a log-in; give it as the keys username and password, or write @ as %40");
  }
  const protocol = parsed.protocol.slice(0, -1) as MqttProtocol;
  const port = Number(parsed.port || DEFAULT_PORTS[protocol]);
  // A WebSocket's address is made into a URL again, so there an IPv6 address keeps its brackets.
  const hostname = protocol.startsWith("ws") ? parsed.hostname : parsed.hostname.replace(/^\[|\]$/g, "");
  return {
    address: `${protocol}://${parsed.hostname}:${port}`,
    client: { protocol, hostname, port, path: parsed.pathname + parsed.search, ...logIn },
  };
}
