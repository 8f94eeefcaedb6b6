/** How far each measure may rise. Memory settles only as code is compiled; timers come and go with the scan. */
export const ALLOWANCES = { heapKiB: 2048, buffersKiB: 1024, descriptors: 0, timers: 8, handles: 0 };

/**
 * Compares the least that was held in the last quarter of the samples with the least in the second quarter. The first
 * is the warm-up, and the least leaves out what was only passing through.
 */
export function judge(samples) {
  const quarter = Math.floor(samples.length / 4);
  const least = (part, measure) => Math.min(...part.map((sample) => sample[measure]));
  return Object.entries(ALLOWANCES).map(([measure, allowed]) => {
    const [early, late] = [
      least(samples.slice(quarter, 2 * quarter), measure),
      least(samples.slice(-quarter), measure),
    ];
    return { measure, early, late, allowed, flat: late - early <= allowed };
  });
}

export const describeVerdict = ({ measure, early, late, allowed, flat }) =>
  `  ${measure}: ${early} -> ${late}, where a rise of ${allowed} is allowed: ${flat ? "flat" : "LEAKS"}`;
