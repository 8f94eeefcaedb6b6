import { LINE_ROOM, MismatchError, type Query, type Session } from "../session.js";

/**
 * Part of a line. It begins with a query that cannot fail, so the values that precede an error tell which statement
 * caused it, and that those after it have not run.
 */
export type Statement = Query;

/** A harmless query, to lead a statement that has none of its own. */
export const LEAD = "I3";

/** Ends a line of several statements. If it is answered although there was an error, the controller went on after that. */
const END: Statement = { text: LEAD, count: 1 };

export interface Ran {
  readonly values: readonly string[];
  readonly error: number | undefined;
}

/** One of several statements failed, and the controller did not show which. Any of them may have run. */
export interface Untraced {
  /** Their values, if it gave them. */
  readonly untraced: readonly Ran[];
}

/** As many of the first items as fit on one line, and always one. */
export function lineful<T>(items: readonly T[], textOf: (item: T) => string): T[] {
  let length = END.text.length;
  const overflow = items.findIndex((item) => {
    length += textOf(item).length + 1;
    return length > LINE_ROOM;
  });
  return overflow < 0 ? items.slice() : items.slice(0, Math.max(1, overflow));
}

export function joined(queries: readonly Query[]): Query {
  return {
    text: queries.map(({ text }) => text).join(" "),
    count: queries.reduce((sum, { count }) => sum + count, 0),
  };
}

/** What became of each statement, up to the one that failed. */
function apportion(statements: readonly Statement[], values: readonly string[], error: number | undefined): Ran[] {
  const ran: Ran[] = [];
  let from = 0;
  for (const { count } of statements) {
    const failed = error !== undefined && from + count >= values.length;
    ran.push({ values: values.slice(from, from + count), error: failed ? error : undefined });
    if (failed) break;
    from += count;
  }
  return ran;
}

/**
 * Sends statements on one line, and gives the result of each that ran; the others may be sent again. `repeatable` says
 * that running one twice is harmless.
 */
export async function runLine(
  session: Session,
  statements: readonly Statement[],
  repeatable = false,
): Promise<Ran[] | Untraced> {
  const [only] = statements;
  if (only !== undefined && statements.length === 1) return [await runAlone(session, only)];
  const line = joined([...statements, END]);
  const { values, error } = await session.ask(line);
  if (values === undefined) return { untraced: [] };
  if (error !== undefined && values.length === line.count)
    return { untraced: apportion(statements, values, undefined) };
  const ran = apportion(statements, values, error);
  if (ran.length === statements.length) return ran;
  // A controller should drop the rest of the line. Should one go on with it, the rest must not be sent again.
  for (const reply of await session.drain(repeatable)) {
    const rest = statements.slice(ran.length);
    if (reply.values.length === 0 || rest.length === 0) continue;
    const expected = joined([...rest, END]).count;
    const fits = reply.error === undefined ? reply.values.length === expected : reply.values.length < expected;
    if (!fits) throw new MismatchError("unexpected text followed an error");
    ran.push(...apportion(rest, reply.values, reply.error));
  }
  return ran;
}

/** One statement on a line of its own. */
export async function runAlone(session: Session, statement: Statement): Promise<Ran> {
  const { values = [], error } = await session.ask(statement);
  return { values, error };
}
