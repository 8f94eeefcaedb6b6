import { createHash } from "node:crypto";

/** A repeatable stream of choices. Each `name` has its own, so that one user's draws never shift another's. */
export function randomStream(seed, name) {
  let drawn = 0;
  const unit = () => createHash("sha1").update(`${seed} ${name} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
  const between = (low, high) => low + Math.floor(unit() * (high - low + 1));
  return {
    /** A whole number, with both ends included. */
    between,
    chance: (probability) => unit() < probability,
    pick: (items) => items[between(0, items.length - 1)],
    /** The key of one row in a table whose rows have a `weight`. */
    weighted(table) {
      const rows = Object.entries(table);
      let left = unit() * rows.reduce((sum, [, { weight }]) => sum + weight, 0);
      for (const [key, { weight }] of rows) {
        left -= weight;
        if (left < 0) return key;
      }
      return rows.at(-1)[0];
    },
  };
}
