import type { Direction, Point, Profile, Ramp } from "./profile.js";

/** A jog or home command, in true positions. `afterTrigger` makes a move end that far past the first trigger. */
export type Goal =
  | { kind: "move"; target: number; afterTrigger?: number }
  | { kind: "jog"; direction: Direction }
  | { kind: "home"; direction: Direction }
  | { kind: "stop" };

/** A goal with the settings that it was given under: later changes to them do not reach it. */
export interface Order {
  goal: Goal;
  speed: number;
  ramp: Ramp;
}

/** `abort` and `limit` are decelerations at Ixx15. */
export type Phase = Goal["kind"] | "abort" | "limit";

/** A profile under way, on a time base that the feed-rate override can slow or freeze. */
export class Course {
  /** The trigger that it is looking for, and what it was ordered to do. */
  search: { at: number; direction: Direction; order: Order } | undefined;
  /** Whether its end was pulled in by a desired-position limit. */
  clipped = false;
  private rate = 1;
  private baseMs = 0;
  private baseTime: number;
  /** One poll asks for the same instant many times. */
  private latest: (Point & { time: number }) | undefined;

  constructor(
    readonly phase: Phase,
    readonly profile: Profile,
    readonly startedAt: number,
    /** When the motor started: earlier, if this course replaced another. */
    readonly leftRestAt: number,
  ) {
    this.baseTime = startedAt;
  }

  get braking(): boolean {
    return this.phase === "abort" || this.phase === "limit";
  }

  setRate(rate: number, now: number): void {
    this.baseMs = this.elapsedMs(now);
    this.baseTime = now;
    this.rate = rate;
    this.latest = undefined;
  }

  elapsedMs(now: number): number {
    return this.baseMs + (now - this.baseTime) * this.rate;
  }

  /** When the profile reaches `ms`. */
  timeOf(ms: number): number {
    return ms <= this.baseMs ? this.baseTime : this.baseTime + (ms - this.baseMs) / this.rate;
  }

  /** With the velocity per millisecond of the profile, which is what the next profile starts from. */
  planned(now: number): Point {
    return this.profile.at(this.elapsedMs(now));
  }

  /** With the velocity per millisecond of the clock. */
  real(now: number): Point {
    if (this.latest?.time !== now) {
      const { position, velocity } = this.planned(now);
      this.latest = { time: now, position, velocity: velocity * this.rate };
    }
    return this.latest;
  }
}
