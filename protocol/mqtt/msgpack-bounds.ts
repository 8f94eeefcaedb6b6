/** Bytes that follow the type byte, for the MessagePack types of fixed size from 0xca to 0xd8. */
const FIXED_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 2, 3, 5, 9, 17];

/** For the types that state a length: the bytes of that length, and what each unit of it is. */
// biome-ignore format: one row for each family
const SIZED: Readonly<Record<number, readonly [number, "byte" | "extension" | "item" | "pair"]>> = {
  196: [1, "byte"], 197: [2, "byte"], 198: [4, "byte"],
  199: [1, "extension"], 200: [2, "extension"], 201: [4, "extension"],
  217: [1, "byte"], 218: [2, "byte"], 219: [4, "byte"],
  220: [2, "item"], 221: [4, "item"],
  222: [2, "pair"], 223: [4, "pair"],
};

/**
 * Whether the bytes hold every item that their arrays and maps announce. The decoder allocates an array as soon as it
 * reads the length, so a few nested headers would otherwise claim gigabytes.
 */
export function holdsWhatItAnnounces(bytes: Uint8Array): boolean {
  let at = 0;
  let itemsLeft = 1;
  while (itemsLeft > 0 && itemsLeft <= bytes.length - at) {
    const type = bytes[at++] ?? 0;
    const sized = SIZED[type];
    itemsLeft -= 1;
    if (sized !== undefined) {
      const [lengthBytes, unit] = sized;
      let length = 0;
      for (let i = 0; i < lengthBytes; i++) length = length * 256 + (bytes[at++] ?? 0);
      if (unit === "item" || unit === "pair") itemsLeft += unit === "pair" ? 2 * length : length;
      else at += unit === "extension" ? length + 1 : length;
    } else if (type >= 0x80 && type < 0x90) itemsLeft += 2 * (type & 0x0f);
    else if (type >= 0x90 && type < 0xa0) itemsLeft += type & 0x0f;
    else if (type >= 0xa0 && type < 0xc0) at += type & 0x1f;
    else at += FIXED_BYTES[type - 0xca] ?? 0;
  }
  return itemsLeft === 0 && at <= bytes.length;
}
