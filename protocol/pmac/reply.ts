// biome-ignore-all lint/suspicious/noControlCharactersInRegex: control characters are what frames a reply
import { CHUNK_BYTES } from "./packet.js";

/** The answer to one line. */
export interface Reply {
  /** One for each query that ran, after any untagged text that a program in the controller sent unasked. */
  readonly values: string[];
  /** The ERR number, when an error ended the reply. */
  readonly error: number | undefined;
}

/** A BELL with no number after it: line noise, or a controller whose reply format is not ours. */
export const UNNUMBERED_ERROR = 0;

/** A program's output tagged with STX; the NUL of a busy controller; the echo of a flush. */
const NOT_FOR_US = /\x02[^\r\x06]*\r|[\0\x18]/g;
const TERMINATOR = /[\x06\x07]/;
const ERROR = /^\x07[\r\n]?ERR(\d{3})\r/;
const START_OF_ERROR = /^\x07[\r\n]?(?:E(?:R(?:R\d{0,3})?)?)?$/;
const END_OF_CHUNK = /[\x06\n\0]|[\x02\x07][^\r]{0,1400}\r/;

export const mayEndReply = (text: string): boolean => TERMINATOR.test(text);

/** Whether this is all that one Ethernet request returns, so that the rest must be fetched. */
export const isWholeChunk = (text: string): boolean => text.length >= CHUNK_BYTES || END_OF_CHUNK.test(text);

/** Only I3=1, the factory setting, and I3=3 lead with a line feed. */
export const isForeignFormat = (text: string): boolean => text.startsWith("\n") || text.startsWith("\x07\n");

function valuesOf(text: string): string[] {
  const values = (text.includes("\n") ? text.replaceAll("\n", "") : text).split("\r");
  if (values.at(-1) === "") values.pop();
  return values;
}

/** Splits the first reply off what has been received, or gives undefined while it is incomplete. */
export function takeReply(received: string): { readonly reply: Reply; readonly rest: string } | undefined {
  const text = received.replace(NOT_FOR_US, "");
  const end = text.search(TERMINATOR);
  if (end < 0) return undefined;
  const tail = text.slice(end);
  if (START_OF_ERROR.test(tail)) return undefined;
  const values = valuesOf(text.slice(0, end));
  if (tail.startsWith("\x06")) return { reply: { values, error: undefined }, rest: tail.slice(1) };
  const [whole = "\x07", number = UNNUMBERED_ERROR] = ERROR.exec(tail) ?? [];
  return { reply: { values, error: Number(number) }, rest: tail.slice(whole.length) };
}
