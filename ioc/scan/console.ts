import type { Database, Put, Value } from "../../db/index.js";
import { ValueRecord, type ValueRecordOptions } from "../../db/records/value-record.js";
import type { RecordServices } from "../../db/services.js";
import { explainError, PmacLinkError } from "../../protocol/pmac/errors.js";
import type { Session } from "../../protocol/pmac/session.js";
import { ACCEPTED } from "../../protocol/pmac/turbo/commands.js";
import {
  type Addressing,
  addressingAfter,
  CONSOLE_HELP,
  consoleProblem,
  FIRST_ADDRESSING,
  runConsoleLine,
} from "../../protocol/pmac/turbo/console.js";
import type { ControllerConfig } from "../config/index.js";
import type { ControllerPuts } from "./controller-puts.js";

const MAX_REPLY_BYTES = 16_000;
const CUT_SHORT = "\n... (cut short)";

/** The controller's text with one value on each line, and nothing in it that a terminal would act on. */
function replyText(values: readonly string[]): string {
  const text = values.map((value) => value.replace(/[^ -~]/g, "").trimEnd()).join("\n");
  return text.length > MAX_REPLY_BYTES ? text.slice(0, MAX_REPLY_BYTES - CUT_SHORT.length) + CUT_SHORT : text;
}

/** CMD holds the last line that was sent, but a put's outcome carries that put's own reply. */
class CommandRecord extends ValueRecord {
  private reply: string | null = null;

  override readback(field: string): Value | null {
    return field === "VAL" ? this.reply : super.readback(field);
  }

  endWith(reply: string, end: () => void): void {
    this.reply = reply;
    end();
    this.reply = null;
  }
}

/** Adds CMD, which sends a raw line to the controller, and REPLY. */
export function addConsole(
  db: Database,
  services: RecordServices,
  prefix: string,
  controller: ControllerConfig,
  puts: ControllerPuts,
): void {
  const name = `${prefix}:CMD`;
  /** By user, not by client, since a command-line tool is a new client for every line. */
  const addressed = new Map<string | undefined, Addressing>();

  const run = async (session: Session, line: string, put: Put): Promise<void> => {
    const before = addressed.get(put.caller.user) ?? FIRST_ADDRESSING;
    const { values, error, newServoPeriod } = await runConsoleLine(session, line, before);
    const after = addressingAfter(before, line, error !== undefined);
    addressed.set(put.caller.user, after);
    const text = replyText(error === undefined ? values : [...values, explainError(error)]);
    command.set(line);
    reply.set(text);
    const addressing = /[#&]/.test(line) ? `; #${after.motor} and &${after.system} are addressed` : "";
    command.endWith(text, () => {
      if (error === undefined) put.end("ok", text);
      else put.end("refused", `${name}: the controller refused: ${explainError(error)}${addressing}`);
    });
    if (newServoPeriod) throw new PmacLinkError("a console line changed I10, the servo period");
  };

  const write = (value: Value, put: Put): void => {
    if (!controller.console) {
      return put.end("denied", `${name}: the console is off; set console: true for ${controller.name} in the config`);
    }
    const line = String(value)
      .replace(/\r?\n?$/, "")
      .replaceAll("\t", " ");
    if (/^ *help *$/i.test(line)) return command.endWith(CONSOLE_HELP, () => put.end("ok", CONSOLE_HELP));
    const problem = consoleProblem(line);
    if (problem !== undefined) return put.end("invalid", `${name}: ${problem}`);
    puts.carryOut(put, name, (done) =>
      puts.driver.enqueue(() => ({ run: (session) => run(session, line, put).then(() => ACCEPTED), done }), done),
    );
  };

  const common = { kind: "controller", controller: controller.name } as const;
  const commandOptions: ValueRecordOptions = {
    ...common,
    name,
    type: "stringout",
    settings: { desc: "A raw command line for the controller", val: "" },
    val: { admin: true, maxBytes: 255 },
    write,
  };
  const command = db.add(new CommandRecord(commandOptions, services));
  const replyOptions: ValueRecordOptions = {
    ...common,
    name: `${prefix}:REPLY`,
    type: "stringin",
    settings: { desc: "The reply to the last CMD", val: "" },
    val: { maxBytes: MAX_REPLY_BYTES },
  };
  const reply = db.add(new ValueRecord(replyOptions, services));
}
