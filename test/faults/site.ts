/** What the campaign runs against: one controller, with 32 axes and a variable and a saved record beside each. */
export const MOTORS = Array.from({ length: 32 }, (_, index) => index + 1);
export const COUNTS_PER_MM = 1000;
export const LIMIT_COUNTS = 20_000;

export const axisOf = (motor) => `AXIS${motor}`;
export const variableOf = (motor) => `VAR${motor}`;
export const addressOf = (motor) => `P${motor}`;
/** A variable that only the campaign changes, in the simulator: a reading that shows its new value is a fresh one. */
export const BEACON = { name: "BEACON", address: "P100", scan: 0.01 };
/** A record to knock on, until the uplink answers. */
export const PROBE = "PROBE";

/** The saved PVs of a motor, each with the value that it is given on the `n`th occasion. */
export const settingsOf = (motor) => [
  { pv: `${axisOf(motor)}.DESC`, value: (n) => `stage ${n}` },
  { pv: `${axisOf(motor)}.TWV`, value: (n) => n / 1024 },
  { pv: `SAVED${motor}`, value: (n) => n },
];

export const channelsOf = (motor) => [
  ...["VAL", "DVAL", "RBV", "STOP", "JOGF", "JOGR", "HOME"].map((field) => `${axisOf(motor)}.${field}`),
  ...settingsOf(motor).map(({ pv }) => pv),
  variableOf(motor),
];

/** Odd motors come out of a power cycle powered. Even ones come out killed, and their axes have `autoEnable`. */
export const SIMULATED_MOTORS = {
  motors: MOTORS.length,
  everyMotor: { maxAcceleration: 100, abortDeceleration: 100, sCurveMs: 0, rampMs: 10, homeSpeed: 50 },
  motorSetup: Object.fromEntries(MOTORS.map((motor) => [motor, { ixx: { 80: motor % 2 } }])),
};

export function siteConfig({ controllerPort, brokerPort, transport, timeoutMs }) {
  const limit = LIMIT_COUNTS / COUNTS_PER_MM;
  const stage = { egu: "mm", mres: 1 / COUNTS_PER_MM, velo: 100, jvel: 100, jar: 10_000, accl: 0.01 };
  const axes = MOTORS.map((motor) => ({
    ...stage,
    name: axisOf(motor),
    motor,
    dllm: -limit,
    dhlm: limit,
    autoEnable: motor % 2 === 0,
  }));
  const variables = MOTORS.map((motor) => ({ name: variableOf(motor), address: addressOf(motor), writable: true }));
  const link = { host: "127.0.0.1", port: controllerPort, transport, timeout: timeoutMs / 1000 };
  return {
    controllers: [{ name: "PMAC1", ...link, scan: { moving: 0.01 }, axes, variables: [...variables, BEACON] }],
    records: [
      { name: PROBE, type: "ao" },
      ...MOTORS.map((motor) => ({ name: `SAVED${motor}`, type: "ao", save: true })),
    ],
    uplinks: [{ url: `mqtt://127.0.0.1:${brokerPort}`, trees: ["json"], puts: true }],
  };
}
