import { CST, Lexer } from "yaml";
import { ConfigError } from "./problems.js";

export const MAX_TOKENS = 500_000;
/** Far above the levels that a config may have, so that a few unclosed brackets get the parser's better message. */
const MAX_OPEN_BRACKETS = 1000;

/** The parser keeps hundreds of bytes for each token, so what would exhaust the memory is refused before it runs. */
export function checkSize(text: string, file: string | undefined): void {
  const refusal = (message: string): ConfigError => new ConfigError([{ path: [], message }], file);
  let tokens = 0;
  let open = 0;
  for (const token of new Lexer().lex(text)) {
    if (token !== CST.SCALAR) tokens += 1;
    if (token === "[" || token === "{") open += 1;
    if (token === "]" || token === "}") open -= 1;
    if (tokens > MAX_TOKENS)
      throw refusal(`the file has over ${MAX_TOKENS} words, marks and spaces; share it among several IOCs`);
    if (open > MAX_OPEN_BRACKETS) throw refusal(`the file has over ${MAX_OPEN_BRACKETS} brackets open at once`);
  }
}
