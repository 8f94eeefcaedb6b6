/** The characters round a reply, as I3, I4 and I6 choose them. */
import type { Controller } from "../controller.js";
import { errorName } from "../refusal.js";

export const NUL = "\0";
export const STX = "\x02";
export const ACK = "\x06";
export const BELL = "\x07";
export const LF = "\n";
export const CR = "\r";
export const CTRL_X = "\x18";

const lineFeed = (controller: Controller): string => (controller.setting(3) & 1 ? LF : "");

function checksum(text: string, controller: Controller): string {
  if (!(controller.setting(4) & 1)) return "";
  return String.fromCharCode(Buffer.from(text, "latin1").reduce((sum, byte) => (sum + byte) & 0xff, 0));
}

export function frameValue(value: string, controller: Controller): string {
  const line = lineFeed(controller) + value + CR;
  return line + checksum(line, controller);
}

/** What closes the reply to `line`. */
export function frameAcknowledgement(line: string, controller: Controller): string {
  const handshake = ["", LF, ACK, ACK][controller.setting(3)] ?? "";
  return handshake && handshake + checksum(line, controller);
}

export function frameError(code: number, controller: Controller): string {
  const mode = controller.setting(6);
  if (!(mode & 1)) return BELL;
  return BELL + (mode === 3 ? CR : "") + lineFeed(controller) + errorName(code) + CR;
}
