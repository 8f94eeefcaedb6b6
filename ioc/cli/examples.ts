import { table } from "./table.js";

/** The end of a command's help: each example is the arguments, and what they do. */
export const examples = (...rows: readonly (readonly [string, string])[]): string =>
  ["\nExamples:", ...table(rows.map(([line, meaning]) => [`  pmac-ioc ${line}`, `# ${meaning}`]))].join("\n");
