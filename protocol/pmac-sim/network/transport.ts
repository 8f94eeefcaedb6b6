import type { CommandPort } from "../command-port.js";

/** One whole request from a client. */
export interface Request {
  name: string;
  /** The command text in it, if any. */
  line: string;
  /** Whether a client may send it without waiting for the answer before. */
  urgent?: boolean;
  /** Runs it and gives the reply, one character a byte; "" if there is none. */
  run(port: CommandPort): string;
}

/** Turns one connection's bytes into requests. Undefined means that the stream makes no sense any more. */
export type RequestReader = (bytes: Buffer) => Request[] | undefined;
