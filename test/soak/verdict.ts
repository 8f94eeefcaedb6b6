/** How far each measure may rise. Memory settles only as code is compiled; timers come and go with the scan. */
export const ALLOWANCES = { heapKiB: 2048, buffersKiB: 1024, descriptors: 0, timers: 16, handles: 0 };

/**
 * Compares the median of the last quarter of the samples with that of the second quarter. The first is the warm-up, and
 * a median leaves out a passing backlog, and the dip while an uplink starts afresh.
 */
export function judge(samples) {
  const quarter = Math.floor(samples.length / 4);
  const median = (part, measure) => part.map((sample) => sample[measure]).toSorted((a, b) => a - b)[quarter >> 1];
  return Object.entries(ALLOWANCES).map(([measure, allowed]) => {
    const [early, late] = [
      median(samples.slice(quarter, 2 * quarter), measure),
      median(samples.slice(-quarter), measure),
    ];
    return { measure, early, late, allowed, flat: late - early <= allowed };
  });
}

export const describeVerdict = ({ measure, early, late, allowed, flat }) =>
  `  ${measure}: ${early} -> ${late}, where a rise of ${allowed} is allowed: ${flat ? "flat" : "LEAKS"}`;
