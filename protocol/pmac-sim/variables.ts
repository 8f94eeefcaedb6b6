import { type Definition, suggestedDefinitions } from "./memory.js";
import type { SimulatorOptions } from "./options.js";
import { savedSettings, VARIABLE_COUNT } from "./settings.js";

export type Letter = "I" | "P" | "Q" | "M";

/** All that `SAVE` keeps of the variables. One that was never written is 0. */
export interface Variables {
  I: Float64Array;
  P: Record<number, number>;
  /** Each coordinate system's in turn. */
  Q: Record<number, number>;
  /** The values of those that point nowhere. */
  M: Record<number, number>;
  definitions: Map<number, Definition>;
  /** MACRO stations' variables, by node and number. They only keep what is written to them. */
  stations: Map<string, number>;
}

export function parseVariableName(name: string): { letter: Letter; number: number } {
  const match = /^([IPQM])(\d{1,4})$/.exec(name.toUpperCase());
  const number = Number(match?.[2]);
  if (match && number < VARIABLE_COUNT) return { letter: match[1] as Letter, number };
  throw new RangeError(`${name} is not a variable: give I, P, Q or M and a number below ${VARIABLE_COUNT}`);
}

/** Timings from which Diamond's driver works out the processor's load. It divides by M70. */
const LOAD_TIMINGS = { M70: 1000, M71: 50, M72: 200, M73: 120 };

export function initialVariables(options: SimulatorOptions): Variables {
  const variables: Variables = {
    I: savedSettings(options),
    P: {},
    Q: {},
    M: {},
    definitions: suggestedDefinitions(options.positionVariables ?? true),
    stations: new Map(),
  };
  for (const [name, value] of Object.entries({ ...LOAD_TIMINGS, ...options.variables })) {
    const { letter, number } = parseVariableName(name);
    variables[letter][number] = value;
  }
  return variables;
}

export const copyVariables = ({ I, P, Q, M, definitions, stations }: Variables): Variables => ({
  I: I.slice(),
  P: { ...P },
  Q: { ...Q },
  M: { ...M },
  definitions: new Map(definitions),
  stations: new Map(stations),
});
