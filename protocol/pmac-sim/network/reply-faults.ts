import { CR } from "../language/framing.js";
import { checkAmount, checkChoice, checkWhole } from "../options.js";

/** What can befall a reply. The request itself has always run. */
export type ReplyFault =
  | { kind: "late"; ms: number }
  /** Sent in pieces of `bytes` (default: two halves), `gapMs` apart (default 2). */
  | { kind: "split"; bytes?: number; gapMs?: number }
  /** `garbled`: a character becomes `~`. `short`: the first value is missing. `long`: an extra value comes first. */
  | { kind: "garbled" | "short" | "long" }
  /** `truncated`: only the first half comes. `lost`: nothing does. `reset`: the connection is reset instead. */
  | { kind: "truncated" | "lost" | "reset" }
  | { kind: "rewritten"; rewrite(reply: string): string };

const KINDS = ["late", "split", "garbled", "short", "long", "truncated", "lost", "reset", "rewritten"];

/** A fault strikes long after it was planted, when there is nobody left to throw to. */
export function checkReplyFault(fault: ReplyFault): void {
  checkChoice("A reply fault's kind", fault.kind, KINDS);
  if (fault.kind === "late") checkAmount("ms", fault.ms);
  if (fault.kind === "split") {
    checkWhole("bytes", fault.bytes ?? 1, 1, Number.MAX_SAFE_INTEGER);
    checkAmount("gapMs", fault.gapMs ?? 0);
  }
  if (fault.kind === "rewritten" && typeof fault.rewrite !== "function")
    throw new RangeError("rewrite must be a function");
}

export interface Piece {
  /** The wait before it is sent. */
  afterMs: number;
  text: string;
}

function garble(reply: string): string {
  const middle = reply.length >> 1;
  const at = reply.slice(0, middle + 1).search(/[!-}][^!-}]*$/);
  return at < 0 ? `~${reply}` : `${reply.slice(0, at)}~${reply.slice(at + 1)}`;
}

function split(reply: string, bytes: number, gapMs: number): Piece[] {
  return Array.from({ length: Math.ceil(reply.length / bytes) }, (_, index) => ({
    afterMs: index === 0 ? 0 : gapMs,
    text: reply.slice(index * bytes, (index + 1) * bytes),
  }));
}

/** What goes on the wire in place of `reply`. */
export function spoil(reply: string, fault: ReplyFault | undefined): Piece[] {
  const atOnce = (text: string): Piece[] => [{ afterMs: 0, text }];
  const half = Math.ceil(reply.length / 2);
  switch (fault?.kind) {
    case undefined:
      return atOnce(reply);
    case "late":
      return [{ afterMs: fault.ms, text: reply }];
    case "split":
      return split(reply, fault.bytes ?? half, fault.gapMs ?? 2);
    case "garbled":
      return atOnce(garble(reply));
    case "short":
      return atOnce(reply.slice(reply.indexOf(CR) + 1));
    case "long":
      return atOnce(`12345${CR}${reply}`);
    case "truncated":
      return atOnce(reply.slice(0, reply.length - half));
    case "rewritten":
      return atOnce(fault.rewrite(reply));
    case "lost":
    case "reset":
      return [];
  }
}
