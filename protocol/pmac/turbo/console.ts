import { lineProblem } from "../packet.js";
import type { Reply } from "../reply.js";
import { SET_FORMAT, type Session } from "../session.js";

/** The motor and coordinate system that one person has addressed. The scan changes the controller's own all the time. */
export interface Addressing {
  readonly motor: number;
  readonly system: number;
}

export const FIRST_ADDRESSING: Addressing = { motor: 1, system: 1 };

const withoutComment = (line: string): string => line.replace(/"[^"]*"|;.*/g, "").toUpperCase();
const compact = (line: string): string => withoutComment(line).replaceAll(" ", "");

/** Assignments that could reach I3, I4, I6, I9 or I10; resets; and buffers, which an error could leave open. */
const MAY_UPSET_SCAN = /I(?:\(|0*(?:10|\d)(?!\d)).*=|\$\$\$|OPEN/;

export const CONSOLE_HELP = `#2 &1      address motor 2 and coordinate system 1; both are kept for you
P V F ?    the motor's position, velocity, following error and status, in counts
J=500 J/   jog to 500 counts; stop. No soft limit of the IOC applies
K          kill the motor
I222 P1=5  read a variable; write one. I220..223 is a range
LIST PLC 3 show a program. To write one, OPEN and CLOSE it on a single line`;

/** Why the console will not send this line, or undefined when it will. */
export function consoleProblem(line: string): string | undefined {
  const problem = lineProblem(line);
  if (problem !== undefined) return problem;
  const text = compact(line);
  if (/^(?:HELP|EXIT|QUIT)/.test(text))
    return "that is no PMAC command, and its letters could run as commands; try help";
  const opened = text.lastIndexOf("OPEN");
  return opened >= 0 && !/CLOSE|CLS/.test(text.slice(opened))
    ? "an open program buffer would swallow the scan's requests; end the same line with CLOSE"
    : undefined;
}

/** A stored program, and a variable's new value, in which `&` means AND. Spaces may stand round an operator. */
const NOT_ADDRESSES = /OPEN.*?(?:CLOSE|CLS)|(?<!J *)=(?:[^ #]| +(?=[-+*/%&|^()])|(?<=[-+*/%&|^(=]) +)*/g;

/** Who is addressed after this line. It is not known how far a refused line got, so only the addresses that lead it count. */
export function addressingAfter(before: Addressing, line: string, refused: boolean): Addressing {
  const text = withoutComment(line);
  const ran = refused ? (/^(?:[#&] *\d+| )*/.exec(text)?.[0] ?? "") : text.replace(NOT_ADDRESSES, " ");
  let { motor, system } = before;
  for (const [, sign, digits] of ran.matchAll(/(##|#|&) *(\d+)/g)) {
    const number = Number(digits);
    if (sign === "#" && number >= 1 && number <= 32) motor = number;
    if (sign === "&" && number >= 1 && number <= 16) system = number;
  }
  return { motor, system };
}

/**
 * Another host may share the controller's `#n`, so the address goes on the line itself. It is sent ahead only of a line
 * that has no room for it, or whose first digit would lengthen it.
 */
async function addressed(session: Session, line: string, { motor, system }: Addressing): Promise<string> {
  const address = `&${system}#${motor}`;
  const whole = `${address} ${line}`;
  if (lineProblem(whole) === undefined && !/^ *\d/.test(line)) return whole;
  await session.ask({ text: address, count: 0 });
  return line;
}

export interface ConsoleReply extends Reply {
  /** I10 has changed. The session's markers and the scale of velocities rest on it, so the session must end. */
  readonly newServoPeriod?: boolean;
}

/** Runs one typed line, and leaves the controller's reply format and buffers as the scan needs them. */
export async function runConsoleLine(session: Session, typed: string, addressing: Addressing): Promise<ConsoleReply> {
  const { wire } = session;
  const line = await addressed(session, typed, addressing);
  const text = compact(typed);
  if (!MAY_UPSET_SCAN.test(text)) {
    const reply = await wire.ask(line);
    if (reply.error !== undefined) await session.drain();
    return reply;
  }
  const servoPeriod = async (): Promise<string | undefined> => (await wire.ask("I10")).values.at(-1);
  const before = await servoPeriod();
  wire.forget();
  await wire.tell(line);
  if (text.includes("OPEN")) await wire.tell("CLOSE");
  await wire.tell(SET_FORMAT);
  const replies = await session.drain();
  return {
    values: replies.flatMap(({ values }) => values),
    error: replies.find(({ error }) => error !== undefined)?.error,
    newServoPeriod: (await servoPeriod()) !== before,
  };
}
