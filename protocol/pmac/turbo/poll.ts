import type { AxisSample } from "../../../db/motor/driver.js";
import { LINE_ROOM, type Query } from "../session.js";
import type { HomingProgram } from "./homing-program.js";
import { type Motor, POLLED_VALUES, type Reading } from "./motor.js";

/** One line that reads as many of these motors as fit, and then the variables of their homing programs, once each. */
export class Poll implements Query {
  readonly text: string;
  readonly count: number;
  readonly motors: Motor[] = [];
  /** Where each program's values begin, counted from the end of the motors'. */
  private readonly programs = new Map<HomingProgram, number>();

  constructor(wanted: readonly Motor[]) {
    let motorsText = "";
    let programsText = "";
    let programValues = 0;
    for (const motor of wanted) {
      const program = motor.program && !this.programs.has(motor.program) ? motor.program : undefined;
      const variables = program === undefined ? "" : ` ${program.variables.join(" ")}`;
      if (motorsText.length + motor.pollText.length + programsText.length + variables.length > LINE_ROOM) break;
      this.motors.push(motor);
      motorsText += motor.pollText;
      if (program === undefined) continue;
      this.programs.set(program, programValues);
      programsText += variables;
      programValues += program.variables.length;
    }
    this.text = motorsText + programsText;
    this.count = POLLED_VALUES * this.motors.length + programValues;
  }

  /** A sample for each motor. Throws a MismatchError when a value is garbled. */
  decode(values: readonly string[], reading: Reading): AxisSample[] {
    const programsAt = POLLED_VALUES * this.motors.length;
    return this.motors.map((motor, index) => {
      const programAt = programsAt + ((motor.program && this.programs.get(motor.program)) ?? 0);
      return motor.readSample(values, POLLED_VALUES * index, programAt, reading);
    });
  }
}
