import { Buffers } from "./buffers.js";
import type { SimulatorClock } from "./clock.js";
import { CoordinateSystem } from "./coordinate-system.js";
import type { EventLog, EventSource, Happening } from "./events.js";
import { Memory } from "./memory.js";
import { Motor, type MotorHost } from "./motion/motor.js";
import { bit, hexWords } from "./motion/readings.js";
import { MOTOR_COUNT, type SimulatorOptions, SYSTEM_COUNT, setupOf } from "./options.js";
import { type PlcAccess, Plcs } from "./plc.js";
import type { Quirk } from "./quirks.js";
import { Refusal } from "./refusal.js";
import { FLAG_MODE, IXX, motorOf, storedSetting, VARIABLE_COUNT } from "./settings.js";
import { copyVariables, initialVariables, type Letter, type Variables } from "./variables.js";

/** Bits of the first word of `???`. */
// biome-ignore format: table
export const GLOBAL_FAULTS = {
  servoError: 20, watchdog: 15, checksumError: 13, dualPortedRamError: 11, flashError: 10, interruptOverrun: 9,
} as const;

export type GlobalFault = keyof typeof GLOBAL_FAULTS;

const FEWER_Q_VARIABLES = 1024;

interface Flash {
  variables: Variables;
  buffers: Buffers;
  axes: Motor["axis"][];
}

/** The state of the whole controller, with no sockets and no command text. */
export class Controller implements MotorHost {
  /** The time that everything has been brought up to. It stands still while a request runs. */
  now: number;
  source: EventSource = "controller";
  /** Counts the resets, so that each port can tell when it has lost its state. */
  resets = 0;
  saves = 0;
  /** How many command lines hosts have sent. */
  lineCount = 0;
  readonly quirks: ReadonlySet<Quirk>;
  readonly dither: number;
  readonly motors: readonly Motor[];
  readonly systems: readonly CoordinateSystem[];
  readonly plcs: Plcs;
  readonly memory = new Memory(this);
  readonly globalFaults = new Set<GlobalFault>();
  variables: Variables;
  buffers = new Buffers();
  private flash: Flash;
  private busy = false;

  constructor(
    options: SimulatorOptions,
    readonly clock: SimulatorClock,
    private readonly log: EventLog,
    plcAccess: PlcAccess,
  ) {
    this.now = clock.now();
    this.quirks = new Set(options.quirks);
    this.dither = options.dither ?? 0;
    this.variables = initialVariables(options);
    this.plcs = new Plcs(plcAccess);
    for (const [plc, script] of Object.entries(options.plcs ?? {})) this.plcs.scripts.set(Number(plc), script);
    this.motors = Array.from({ length: MOTOR_COUNT }, (_, index) => {
      const setup = setupOf(options, index + 1);
      const motor = new Motor(index + 1, this, setup);
      motor.powerUp();
      motor.homed = setup.homed ?? false;
      if (setup.coordinateSystem) motor.axis = { system: setup.coordinateSystem, definition: axisLetter(index + 1) };
      return motor;
    });
    this.systems = Array.from({ length: SYSTEM_COUNT }, (_, index) => new CoordinateSystem(index + 1, this.motors));
    this.flash = this.snapshot();
  }

  /** When something next happens of its own accord. */
  get dueAt(): number {
    let earliest = this.plcs.dueAt;
    for (const motor of this.motors) if (motor.dueAt < earliest) earliest = motor.dueAt;
    return earliest;
  }

  /** Brings everything up to the clock, then runs `action` at that one instant. */
  act<T>(source: EventSource, action: () => T): T {
    const { busy, source: outer } = this;
    this.busy = true;
    try {
      if (!busy) this.catchUp(this.clock.now());
      this.source = source;
      return action();
    } finally {
      this.busy = busy;
      this.source = outer;
    }
  }

  motor(number: number): Motor {
    return this.motors[number - 1] ?? refuse();
  }

  system(number: number): CoordinateSystem {
    return this.systems[number - 1] ?? refuse();
  }

  systemOf({ axis }: Motor): CoordinateSystem | undefined {
    return axis && this.system(axis.system);
  }

  setting(variable: number): number {
    return this.variables.I[variable] ?? 0;
  }

  read(letter: Letter, number: number, system: number): number {
    const definition = letter === "M" && this.variables.definitions.get(number);
    if (definition) return this.memory.read(definition);
    return this.variables[letter][this.slot(letter, number, system)] ?? 0;
  }

  write(letter: Letter, number: number, system: number, value: number): void {
    const index = this.slot(letter, number, system);
    const definition = letter === "M" && this.variables.definitions.get(number);
    const motor = this.motors[motorOf(number) - 1];
    const positionVariable = letter === "M" && motor && (number % 100 === 61 || number % 100 === 62);
    if (positionVariable && !definition && this.quirks.has("undefinedPositionWriteFails")) refuse();
    this.report({ kind: "write", variable: letter + number, value, source: this.source });
    if (definition) return this.memory.write(definition, value);
    this.variables[letter][index] =
      letter === "I" ? storedSetting(number, value, this.quirks.has("coarseFloats")) : value;
    if (letter !== "I" || !motor) return;
    if (motor.activated) motor.plan();
    else motor.halt();
  }

  /** A motor in no coordinate system runs on the first one's time base. */
  timeBase(motor: Motor): number {
    const system = this.systemOf(motor) ?? this.system(1);
    return this.quirks.has("overrideSparesJogs") && !system.running ? 1 : system.override / 100;
  }

  report(happening: Happening): void {
    this.log.add(this.now, happening);
  }

  /** Ixx24 of the motor at fault says which others are killed with it. */
  tripped(culprit: Motor): void {
    const mode = culprit.setting(IXX.flagMode);
    const system = this.systemOf(culprit);
    const victims = mode & FLAG_MODE.faultKillsSystem ? (system?.motors ?? []) : this.motors;
    for (const motor of mode & FLAG_MODE.faultKillsSelf ? [] : victims) {
      if (motor.killed) continue;
      motor.kill("other-motor");
      this.systemOf(motor)?.interrupt();
    }
    system?.interrupt();
  }

  hitLimit(motor: Motor): void {
    this.systemOf(motor)?.interrupt();
  }

  abortAll(): void {
    for (const system of this.systems) system.running = false;
    for (const motor of this.motors) motor.abort();
  }

  killAll(): void {
    for (const system of this.systems) system.running = false;
    for (const motor of this.motors) motor.kill("command");
  }

  /** What the loss of the last host does, which by default is nothing. */
  hostsGone(): void {
    for (const motor of this.motors) {
      const jogging = motor.moving && !this.systemOf(motor)?.running;
      if (jogging && this.quirks.has("linkLossStopsJogs")) motor.order({ kind: "stop" });
      const mode = motor.setting(IXX.flagMode);
      if (mode & FLAG_MODE.switchesIgnored && this.quirks.has("linkLossRestoresSwitches")) {
        this.write("I", 100 * motor.number + IXX.flagMode, 1, mode & ~FLAG_MODE.switchesIgnored);
      }
    }
  }

  get status(): string {
    const checksumRunning = bit(12, true);
    const first = [...this.globalFaults].reduce(
      (word, fault) => word | bit(GLOBAL_FAULTS[fault], true),
      checksumRunning,
    );
    const open = this.buffers.opened?.name;
    return hexWords([first, bit(open === undefined ? 11 : open.startsWith("PLC") ? 17 : 19, true)]);
  }

  save(): void {
    this.saves++;
    this.flash = this.snapshot();
  }

  reset(): void {
    this.resets++;
    for (const motor of this.motors) motor.halt();
    this.variables = copyVariables(this.flash.variables);
    this.buffers = this.flash.buffers.copy();
    this.memory.clear();
    this.globalFaults.clear();
    this.plcs.disableAll();
    for (const system of this.systems) system.powerUp();
    for (const motor of this.motors) {
      motor.axis = this.flash.axes[motor.number - 1];
      motor.powerUp();
      motor.zero = motor.truePosition;
    }
    this.report({ kind: "reset" });
  }

  private slot(letter: Letter, number: number, system: number): number {
    const count = letter === "Q" && this.quirks.has("fewerQVariables") ? FEWER_Q_VARIABLES : VARIABLE_COUNT;
    if (!Number.isInteger(number) || number < 0 || number >= count) refuse();
    return letter === "Q" ? (system - 1) * VARIABLE_COUNT + number : number;
  }

  private snapshot(): Flash {
    const axes = this.motors.map((motor) => motor.axis);
    return { variables: copyVariables(this.variables), buffers: this.buffers.copy(), axes };
  }

  private catchUp(time: number): void {
    for (let due = this.dueAt; due <= time; due = this.dueAt) {
      this.now = due;
      const motor = this.motors.find(({ dueAt }) => dueAt === due);
      if (motor) motor.onDue();
      else this.plcs.scan(due);
    }
    this.now = Math.max(this.now, time);
  }
}

/** The axis that a motor becomes when it is assigned without a definition. */
export const axisLetter = (motor: number): string => "XYZUVWABC".charAt((motor - 1) % 9);

function refuse(): never {
  throw new Refusal();
}
