import { type Definition, suggestedDefinitions } from "./memory.js";
import { type SimulatorOptions, SYSTEM_COUNT } from "./options.js";
import { savedSettings, VARIABLE_COUNT } from "./settings.js";

export type Letter = "I" | "P" | "Q" | "M";

/** All that `SAVE` keeps of the variables. */
export interface Variables {
  I: Float64Array;
  P: Float64Array;
  /** Each coordinate system's in turn. */
  Q: Float64Array;
  /** The values of those that point nowhere. */
  M: Float64Array;
  definitions: Map<number, Definition>;
}

export function parseVariableName(name: string): { letter: Letter; number: number } {
  const match = /^([IPQM])(\d{1,4})$/.exec(name.toUpperCase());
  const number = Number(match?.[2]);
  if (match && number < VARIABLE_COUNT) return { letter: match[1] as Letter, number };
  throw new RangeError(`${name} is not a variable: give I, P, Q or M and a number below ${VARIABLE_COUNT}`);
}

/** Timings from which Diamond's driver works out the processor's load. It divides by M70. */
const LOAD_TIMINGS = { M70: 4, M71: 600, M72: 1500, M73: 2000 };

export function initialVariables(options: SimulatorOptions): Variables {
  const variables = {
    I: savedSettings(options),
    P: new Float64Array(VARIABLE_COUNT),
    Q: new Float64Array(VARIABLE_COUNT * SYSTEM_COUNT),
    M: new Float64Array(VARIABLE_COUNT),
    definitions: suggestedDefinitions(options.positionVariables ?? true),
  };
  for (const [name, value] of Object.entries({ ...LOAD_TIMINGS, ...options.variables })) {
    const { letter, number } = parseVariableName(name);
    variables[letter][number] = value;
  }
  return variables;
}
