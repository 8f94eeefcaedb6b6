import type { Columns } from "./trace.js";

export interface CsvLabels {
  readonly axis: string;
  readonly description: string;
  readonly units: string;
}

/** Quoted, and with an apostrophe before anything that a spreadsheet would run as a formula. */
const textCell = (text: string): string => `"${text.replace(/^(?=\s*[=+\-@]|[\t\r])/, "'").replaceAll('"', '""')}"`;

/** The byte order mark makes spreadsheets read it as UTF-8. */
export function toCsv([times, position, velocity, error]: Columns, { axis, description, units }: CsvLabels): string {
  const labels = [units, axis, description].map(textCell).join(",");
  const rows = times.flatMap((seconds, i) => {
    if (position[i] === null) return [];
    const time = new Date(Math.round(seconds * 1000)).toISOString();
    const elapsed = (seconds - (times[0] ?? 0)).toFixed(4);
    return [`${time},${elapsed},${position[i]},${velocity[i]},${error[i]},${labels}\r\n`];
  });
  return `\uFEFFtime,seconds,position,velocity,following_error,units,axis,description\r\n${rows.join("")}`;
}
