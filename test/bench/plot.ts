/** Draws the main Channel Access figures of a run as bars, one small chart for each. */
import { figure, statistic } from "./report.js";

const CHARTS = [
  ["Readings a second of each of 32 moving axes (more is better)", "readings"],
  ["Moves of 10 ms a second (more is better)", "moves"],
  ["Motion's end to DMOV, median ms (less is better)", "done"],
  ["32 STOPs to the last on the wire, ms (less is better)", "32 stops"],
];
const [WIDTH, LABELS, BARS, ROW] = [440, 130, 240, 22];

const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

function chart(samples, [title, measure], series) {
  const bars = series.flatMap(([key, label]) => {
    const value = statistic(samples, measure, key);
    return value === undefined ? [] : [{ key, label, value }];
  });
  const longest = Math.max(...bars.map(({ value }) => value));
  const drawn = bars.map(({ key, label, value }, index) => {
    const [y, length] = [34 + index * ROW, Math.max(1, Math.round((BARS * value) / longest))];
    return (
      `<text x="${LABELS - 8}" y="${y + 12}" text-anchor="end">${escaped(label)}</text>` +
      `<rect x="${LABELS}" y="${y}" width="${length}" height="16" fill="${key === "CA" ? "#1f6feb" : "#9aa4b1"}"/>` +
      `<text x="${LABELS + length + 6}" y="${y + 12}">${figure(value)}</text>`
    );
  });
  return [`<text x="12" y="22" font-weight="bold" font-size="12">${title}</text>`, ...drawn].join("\n");
}

export function plot(samples, peers) {
  const series = [["bare", "bare socket"], ["CA", "pmac-ioc"], ...peers.map((name) => [name, name])];
  const height = 44 + series.length * ROW;
  const charts = CHARTS.map(
    (each, i) =>
      `<g transform="translate(${(i % 2) * WIDTH} ${(i >> 1) * height})">\n${chart(samples, each, series)}</g>`,
  );
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${2 * WIDTH}" height="${2 * height}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    "<title>Channel Access figures against a simulated controller</title>",
    `<rect width="100%" height="100%" fill="#fff"/>`,
    ...charts,
    "</svg>\n",
  ].join("\n");
}
