/** Adds up Vitest's JSON reports. A skipped test fails the run, since a test that is not run proves nothing. */
import { readFileSync } from "node:fs";

interface Report {
  readonly numTotalTests: number;
  readonly numPassedTests: number;
  readonly numFailedTests: number;
}

const reports = process.argv.slice(2).map((path) => JSON.parse(readFileSync(path, "utf8")) as Report);
const sum = (key: keyof Report): number => reports.reduce((total, report) => total + report[key], 0);
const [passed, failed] = [sum("numPassedTests"), sum("numFailedTests")];
const skipped = sum("numTotalTests") - passed - failed;
console.log(`${passed} passed, ${failed} failed${skipped > 0 ? `, ${skipped} skipped` : ""}`);
process.exitCode = passed > 0 && failed + skipped === 0 ? 0 : 1;
