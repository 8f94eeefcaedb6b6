import type { Motor } from "./motion/motor.js";
import { bit, hexWords, isInPosition } from "./motion/readings.js";
import { ERR, Refusal } from "./refusal.js";

export class CoordinateSystem {
  /** Percent. */
  override = 100;
  /** The program that `B` pointed at. */
  program: number | undefined;
  running = false;

  constructor(
    readonly number: number,
    private readonly allMotors: readonly Motor[],
  ) {}

  get motors(): Motor[] {
    return this.allMotors.filter((motor) => motor.axis?.system === this.number);
  }

  /** A definition of `0` frees the motor. */
  define(motor: Motor, definition: string): void {
    if (this.running) throw new Refusal(ERR.programRunning);
    const elsewhere = motor.axis !== undefined && motor.axis.system !== this.number;
    if (elsewhere && definition !== "0") throw new Refusal();
    if (elsewhere) return;
    motor.axis = definition === "0" ? undefined : { system: this.number, definition };
    motor.plan();
  }

  setOverride(percent: number): void {
    this.override = percent;
    for (const motor of this.allMotors) motor.plan();
  }

  checkReady(): void {
    const { motors } = this;
    if (motors.length === 0) throw new Refusal(ERR.noMotors);
    if (motors.some((motor) => !motor.activated)) throw new Refusal(ERR.inactiveMotor);
    if (motors.some((motor) => motor.killed)) throw new Refusal(ERR.openLoopMotor);
    if (motors.some((motor) => motor.onLimit(1) && motor.onLimit(-1))) throw new Refusal(ERR.bothLimits);
    if (!this.running && motors.some((motor) => motor.moving)) throw new Refusal(ERR.moveUnfinished);
  }

  /** Powers the motors that were killed, too. */
  abort(): void {
    this.running = false;
    for (const motor of this.motors) motor.abort();
  }

  /** Ends a program that a fault or a limit has spoilt. It powers nothing. */
  interrupt(): void {
    if (!this.running) return;
    this.running = false;
    for (const motor of this.motors) if (motor.moving) motor.abort();
  }

  powerUp(): void {
    this.override = 100;
    this.program = undefined;
    this.running = false;
  }

  get status(): string {
    const { motors } = this;
    const limit = motors.some((motor) => motor.stoppedOn !== undefined);
    const settled = motors.length > 0 && motors.every(isInPosition);
    const trips = motors.map((motor) => motor.trip);
    const second =
      bit(17, settled) | bit(19, trips.includes("following-error")) | bit(20, trips.includes("amplifier-fault"));
    return hexWords([bit(0, this.running), second, bit(1, limit)]);
  }
}
