import type { AxisSample, AxisSetup } from "../../../db/motor/driver.js";
import { MismatchError, type Query } from "../session.js";
import type { HomingProgram } from "./homing-program.js";
import { MAX_NUMBER, parseNumber } from "./numbers.js";
import { decodeMotorStatus, isKilled, isPowered, type MotorStatus } from "./status.js";
import { countsPerMs, Ixx, iVariable, MAX_RAMP_MS } from "./syntax.js";

/** When a request was sent, and what is needed to read its reply. */
export interface Reading {
  readonly time: number;
  readonly askedMs: number;
  readonly servoPeriodMs: number;
}

/** Status, position, velocity and following error. */
export const POLLED_VALUES = 4;

/** Position registers have 48 bits, and count in 1/(32 x Ixx08) of a count. */
const REGISTER_COUNTS = 2 ** 47 / 32;
const BAND_UNITS_PER_COUNT = 16;

/** How one motor is read, and what the latest replies have told of it. */
export class Motor {
  readonly pollText: string;
  readonly setupQuery: Query;
  /** Known to be killed: no command that could have powered it has been sent since a status said so. */
  killed = false;
  coordinateSystem: number | undefined;
  private servoExtension = 0;
  private statusText = "";
  private status: MotorStatus | undefined;
  /** A fault that the controller forgot when one of our commands powered the motor for a moment. */
  private wipedFault: MotorStatus | undefined;

  constructor(
    readonly number: number,
    readonly program?: HomingProgram,
  ) {
    program?.motors.push(number);
    this.pollText = `#${number}?PVF`;
    const others = [Ixx.positionScale, Ixx.inPositionBand, Ixx.servoExtension, Ixx.jogDelay];
    const range = `${iVariable(number, Ixx.maxAcceleration)}..${100 * number + Ixx.homeSpeed}`;
    this.setupQuery = { text: [range, ...others.map((suffix) => iVariable(number, suffix))].join(" "), count: 9 };
  }

  /** Decodes the reply to `#n?`, and remembers it. */
  readStatus(value: string | undefined): MotorStatus {
    const status = value === this.statusText ? this.status : decodeMotorStatus(value);
    if (status === undefined) throw new MismatchError(`motor ${this.number}'s status was garbled`);
    this.statusText = value ?? "";
    this.status = status;
    this.killed = isKilled(status);
    this.coordinateSystem = status.coordinateSystem;
    return status;
  }

  /** Keeps showing this status's fault until the motor is powered on purpose. */
  keepFault(status: MotorStatus): void {
    if (status.fault !== undefined) this.wipedFault = status;
  }

  /** Decodes the values of `pollText`, which begin at `at`, and those of its homing program, if it has one. */
  readSample(values: readonly string[], at: number, programAt: number, reading: Reading): AxisSample {
    const status = this.readStatus(values[at]);
    const position = parseNumber(values[at + 1]);
    const velocity = parseNumber(values[at + 2]);
    const error = parseNumber(values[at + 3]);
    const variables = this.program?.variables.length ?? 0;
    const busy = variables > 0 ? parseNumber(values[programAt]) : 0;
    const failed = variables > 1 ? parseNumber(values[programAt + 1]) : 0;
    if (Number.isNaN(position + velocity + error + busy + failed)) {
      throw new MismatchError(`motor ${this.number}'s reading was garbled`);
    }
    this.program?.notice(this.number, status.homed);
    if (!this.killed) this.wipedFault = undefined;
    const faulty = status.fault === undefined ? (this.wipedFault ?? status) : status;
    return {
      time: reading.time,
      askedMs: reading.askedMs,
      position,
      velocity: countsPerMs(velocity, reading.servoPeriodMs, this.servoExtension),
      error,
      activated: status.activated,
      powered: isPowered(status),
      driven: status.moving,
      inPosition: status.inPosition,
      positiveLimit: status.positiveLimit,
      negativeLimit: status.negativeLimit,
      stoppedOnLimit: status.stoppedOnLimit,
      homing: status.homing,
      homed: status.homed,
      followingFault: faulty.followingFault,
      fault: faulty.fault,
      program: this.program?.interpret(busy !== 0, failed !== 0, reading.askedMs),
    };
  }

  /** Decodes the values of `setupQuery`; undefined when they are garbled. */
  readSetup(values: readonly string[]): AxisSetup | undefined {
    const numbers = values.map((value) => parseNumber(value));
    if (numbers.some(Number.isNaN)) return undefined;
    const [maxAcceleration = 0, rampMs = 0, sCurveMs = 0, speed = 0, homeSpeed = 0, ...others] = numbers;
    const [scale = 0, band = 0, extension = 0, startDelayMs = 0] = others;
    this.servoExtension = extension;
    return {
      speed,
      rampMs,
      minRampMs: Math.max(1, 2 * sCurveMs),
      maxAcceleration,
      homeSpeed,
      inPositionBand: band / BAND_UNITS_PER_COUNT,
      startDelayMs,
      maxCounts: Math.min(MAX_NUMBER, Math.floor(REGISTER_COUNTS / Math.max(1, scale))),
      maxSpeed: MAX_NUMBER,
      maxRampMs: MAX_RAMP_MS,
    };
  }

  /** What was known may not hold on the next connection. */
  forget(): void {
    this.killed = false;
    this.coordinateSystem = undefined;
    this.program?.forget();
  }
}
