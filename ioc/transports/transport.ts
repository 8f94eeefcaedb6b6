import type { Database, Log } from "../../db/index.js";
import type { Config } from "../config/index.js";

/** What every transport is started with. The database is complete by then. */
export interface Serving {
  readonly db: Database;
  readonly config: Config;
  readonly log: Log;
  /** The package's version. */
  readonly version: string;
}

/** The ports really bound, which differ from the config's where that said 0. One that is not served is absent. */
export interface Ports {
  readonly mqtt?: number | undefined;
  /** MQTT over TLS. */
  readonly mqtts?: number | undefined;
  /** The UDP port that Channel Access clients search. */
  readonly ca?: number | undefined;
  /** The TCP port of Channel Access circuits: the same as `ca` unless another IOC on this host has that one. */
  readonly caTcp?: number | undefined;
  /** HTTP, or HTTPS when `http.tls` is set. */
  readonly http?: number | undefined;
}

/** A running transport. A start that fails leaves nothing open. */
export interface Transport {
  readonly ports: Ports;
  /** How many clients are connected now. */
  clients(): number;
  /** Sends what is still owed to clients, waiting well under a second for them, and leaves no timer or socket. */
  close(): Promise<void>;
}
