import { createInterface } from "node:readline";
import { Writable } from "node:stream";

/**
 * Asks each question on the terminal, without showing what is typed. From a pipe it reads one line for each and asks
 * nothing. There are fewer answers than questions if the input ends, or on Ctrl-C.
 */
export async function askSecrets(questions: readonly string[]): Promise<string[]> {
  const terminal = process.stdin.isTTY === true;
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input: process.stdin, output: nowhere, terminal, historySize: 0 });
  const say = (text = ""): void => void (terminal && process.stderr.write(text));
  const answers: string[] = [];
  say(questions[0]);
  for await (const line of lines) {
    answers.push(line);
    say(`\n${questions[answers.length] ?? ""}`);
    if (answers.length === questions.length) break;
  }
  lines.close();
  if (answers.length < questions.length) say("\n");
  return answers;
}
