/** The time that motions, PLCs and events go by. Reply latency always goes by real time. */
export interface SimulatorClock {
  /** Milliseconds, never decreasing. */
  now(): number;
}

/** `process.hrtime` in milliseconds, which every process on a host shares. */
export const hrtimeMs = (): number => {
  const [seconds, nanoseconds] = process.hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
};
