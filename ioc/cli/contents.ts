import type { Config } from "../config/index.js";

export const counted = (count: number, one: string, many = `${one}s`): string => `${count} ${count === 1 ? one : many}`;

/** What a config serves, as a phrase. */
export function contentsOf({ controllers, records, uplinks }: Config): string {
  return [
    counted(controllers.length, "controller"),
    counted(controllers.flatMap(({ axes }) => axes).length, "axis", "axes"),
    counted(controllers.flatMap(({ variables }) => variables).length, "variable"),
    counted(records.length, "soft record"),
    counted(uplinks.length, "uplink"),
  ]
    .filter((part) => !part.startsWith("0 "))
    .join(", ");
}
