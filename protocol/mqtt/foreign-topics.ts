import type { Grant } from "../../db/index.js";
import type { Limits } from "./limits.js";

export const mayReadForeign = (grant: Grant): boolean => grant.read.includes("*");

/** The rules for topics outside the root, which aedes carries as any broker would. */
export class ForeignTopics {
  private readonly retained = new Map<string, number>();
  private retainedBytes = 0;

  constructor(private readonly limits: Pick<Limits, "retainedTopics" | "retainedBytes">) {}

  /** Counts a message in, or says why it is not passed on. */
  refusal(grant: Grant, topic: string, payloadBytes: number, retain: boolean): string | undefined {
    if (topic.startsWith("$")) return "topics that begin with $ are reserved";
    if (!grant.write.includes("*")) return "only a client that may write every PV may publish outside the root";
    if (!retain) return undefined;
    const { retainedTopics, retainedBytes } = this.limits;
    const bytes = payloadBytes === 0 ? 0 : topic.length + payloadBytes;
    const total = this.retainedBytes - (this.retained.get(topic) ?? 0) + bytes;
    if (total > retainedBytes) return `retained messages are at the limit of ${retainedBytes} bytes`;
    if (bytes > 0 && !this.retained.has(topic) && this.retained.size >= retainedTopics)
      return `retained messages are at the limit of ${retainedTopics} topics`;
    this.retainedBytes = total;
    if (bytes === 0) this.retained.delete(topic);
    else this.retained.set(topic, bytes);
    return undefined;
  }
}
