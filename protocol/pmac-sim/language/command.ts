import type { Controller } from "../controller.js";
import type { Scanner } from "./scanner.js";

/** What a port remembers from one line to the next. */
export interface Addressing {
  motor: number;
  system: number;
  /** Which eight motors the control-character reports cover. */
  group: number;
}

/** What a command runs in. Its `port` is also what owns an open buffer. */
export interface Context {
  readonly controller: Controller;
  readonly port: Addressing;
  say(value: string): void;
}

export type Run = (context: Context) => void;

/** One row of the command table. `parse` reads what follows `pattern` and changes nothing. */
export interface Syntax {
  /** Sticky. It starts with one of the characters of `first`. */
  pattern: RegExp;
  first: string;
  parse(scanner: Scanner, match: RegExpExecArray): Command;
}

export interface Command {
  /** `query` covers addressing too: all that leaves the controller as it was. */
  kind: "query" | "action";
  /** Whether it applies to the addressed motor. */
  ofMotor?: boolean;
  run: Run;
}

export const query = (answer: (context: Context) => string): Command => ({
  kind: "query",
  run: (context) => context.say(answer(context)),
});

export const action = (run: Run): Command => ({ kind: "action", run });

/** A row for `source`, a pattern whose first character is literal (or escaped), unless `first` says otherwise. */
export function syntax(source: RegExp, parse: Syntax["parse"] | Command, first?: string): Syntax {
  return {
    pattern: new RegExp(source, "y"),
    first: first ?? source.source.replace(/^\\/, "").charAt(0),
    parse: typeof parse === "function" ? parse : () => parse,
  };
}
