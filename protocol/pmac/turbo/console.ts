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

/** Assignments that could reach I3, I4, I6 or I9; resets; and buffers, which an error could leave open. */
const MAY_UPSET_FORMAT = /I(?:\(|0*\d(?!\d)).*=|\$\$\$|OPEN/;

/** Why the console will not send this line, or undefined when it will. */
export function consoleProblem(line: string): string | undefined {
  const problem = lineProblem(line);
  if (problem !== undefined) return problem;
  const text = compact(line);
  const opened = text.lastIndexOf("OPEN");
  return opened >= 0 && !/CLOSE|CLS/.test(text.slice(opened))
    ? "an open program buffer would swallow the scan's requests; end the same line with CLOSE"
    : undefined;
}

/**
 * Who is addressed after this line. Within an assignment `&` means AND. It is not known how far a refused line got,
 * so only the addresses that lead it count.
 */
export function addressingAfter(before: Addressing, line: string, refused: boolean): Addressing {
  const text = withoutComment(line).replace(/OPEN.*(?:CLOSE|CLS)/, "");
  const ran = refused ? (/^(?:[#&] *\d+| )*/.exec(text)?.[0] ?? "") : text.replace(/= *[^ #]*/g, " ");
  let { motor, system } = before;
  for (const [, sign, digits] of ran.matchAll(/(##|#|&) *(\d+)/g)) {
    const number = Number(digits);
    if (sign === "#" && number >= 1 && number <= 32) motor = number;
    if (sign === "&" && number >= 1 && number <= 16) system = number;
  }
  return { motor, system };
}

/** Runs one typed line, exactly as typed, and leaves the controller as the scan needs it. */
export async function runConsoleLine(session: Session, line: string, { motor, system }: Addressing): Promise<Reply> {
  const { wire } = session;
  await session.ask({ text: `&${system}#${motor}`, count: 0 });
  const text = compact(line);
  if (!MAY_UPSET_FORMAT.test(text)) {
    const reply = await wire.ask(line);
    if (reply.error !== undefined) await session.drain();
    return reply;
  }
  wire.forget();
  await wire.tell(line);
  if (text.includes("OPEN")) await wire.tell("CLOSE");
  await wire.tell(SET_FORMAT);
  const replies = await session.drain();
  return {
    values: replies.flatMap(({ values }) => values),
    error: replies.find(({ error }) => error !== undefined)?.error,
  };
}
