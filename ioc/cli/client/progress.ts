import type { MetaPayload, ValuePayload } from "../../../protocol/mqtt/payloads.js";
import type { Connection } from "./connection.js";
import { findPvs } from "./names.js";
import { valueText } from "./show.js";

const REDRAW_MS = 50;
const BAR_WIDTH = 30;
/** A jog and a home search have no target to measure against. */
const OPEN_ENDED = ["JOGF", "JOGR", "HOME", "HOMF", "HOMR"];

export interface Progress {
  start(): void;
  /** Takes the line away again. */
  end(): void;
}

export function bar(from: number, now: number, to: number): string {
  const fraction = to === from ? 1 : Math.min(1, Math.max(0, (now - from) / (to - from)));
  const filled = Math.round(fraction * BAR_WIDTH);
  return `[${"#".repeat(filled).padEnd(BAR_WIDTH, "-")}] ${String(Math.floor(fraction * 100)).padStart(3)}%`;
}

/** A line on the terminal that follows the axis of the PV that is about to be written. */
export async function followAxis(ioc: Connection, { record, field }: MetaPayload): Promise<Progress | undefined> {
  const [rbv] = await findPvs(ioc, [`${record}:RBV`]);
  if (rbv === undefined) return undefined;
  const topic = (name: string): string => ioc.topics.pv("json", `${record}:${name}`);
  const latest = await ioc.retained<ValuePayload>(["RBV", "VAL", "STATE"].map(topic));
  const read = (name: string): number => Number(latest.get(topic(name))?.value);
  const from = read("RBV");
  const show = (text: string): boolean =>
    process.stderr.write(`\r${text.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
  const draw = (): void => {
    const [now, to] = [read("RBV"), read("VAL")];
    const travel = OPEN_ENDED.includes(field)
      ? valueText(now, rbv)
      : `${bar(from, now, to)}  ${valueText(now, rbv)} -> ${valueText(to, rbv)}`;
    show(`${record} ${travel}  ${latest.get(topic("STATE"))?.label ?? ""}`);
  };
  let timer: NodeJS.Timeout | undefined;
  return {
    start() {
      timer = setInterval(draw, REDRAW_MS);
    },
    end() {
      clearInterval(timer);
      if (timer !== undefined) show("");
    },
  };
}
