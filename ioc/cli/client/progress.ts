import type { MetaPayload, ValuePayload } from "../../../protocol/mqtt/payloads.js";
import { widest } from "../table.js";
import type { Connection } from "./connection.js";
import { findPvs } from "./names.js";
import { valueText } from "./show.js";

const REDRAW_MS = 50;
const BAR_CELLS = { least: 5, most: 30 };
/** The room for the longest state, kept free so that the bar holds its length. */
const STATE_WIDTH = 10;
/** A jog and a home search have no target to measure against. */
const OPEN_ENDED = ["JOGF", "JOGR", "HOME", "HOMF", "HOMR"];

export interface Progress {
  start(): void;
  /** Takes the line away again. */
  end(): void;
}

export function bar(from: number, now: number, to: number, cells: number): string {
  const fraction = to === from ? 1 : Math.min(1, Math.max(0, (now - from) / (to - from)));
  const filled = Math.round(fraction * cells);
  return `[${"#".repeat(filled).padEnd(cells, "-")}] ${String(Math.floor(fraction * 100)).padStart(3)}%`;
}

/** A line on the terminal that follows the axis of the PV that is about to be written. */
export async function followAxis(ioc: Connection, { record, field }: MetaPayload): Promise<Progress | undefined> {
  const [rbv] = await findPvs(ioc, [`${record}:RBV`]);
  if (rbv === undefined) return undefined;
  const topic = (name: string): string => ioc.topics.pv("json", `${record}:${name}`);
  const latest = await ioc.retained<ValuePayload>(["RBV", "VAL", "STATE"].map(topic));
  const read = (name: string): number => Number(latest.get(topic(name))?.value);
  const from = read("RBV");
  const columns = (): number => (process.stderr.columns || 80) - 1;
  const show = (text: string): boolean => process.stderr.write(`\r${text.slice(0, columns())}\x1b[K`);
  const towards = (now: number, to: number): string => {
    const width = widest([from, to].map((end) => valueText(end, rbv)));
    const figures = `${valueText(now, rbv).padStart(width)} -> ${valueText(to, rbv)}`;
    const room = columns() - `${record} ${bar(0, 0, 0, 0)}  ${figures}  `.length - STATE_WIDTH;
    return `${bar(from, now, to, Math.max(BAR_CELLS.least, Math.min(BAR_CELLS.most, room)))}  ${figures}`;
  };
  const draw = (): void => {
    const travel = OPEN_ENDED.includes(field) ? valueText(read("RBV"), rbv) : towards(read("RBV"), read("VAL"));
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
