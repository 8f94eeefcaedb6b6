/** The config file and the report that an import ends with. */
import { relative } from "node:path";
import { Document, type Node, type YAMLMap, type YAMLSeq } from "yaml";
import { escapeVariables } from "../config/printable.js";
import { CONFIG_VERSION } from "../config/schema.js";
import type { FoundAxis } from "./axes.js";
import type { Note, NoteKind, Place } from "./notes.js";
import { axisEntry, type Plan, type PlannedController } from "./plan.js";

const SHOWN_FOR_EACH_REASON = 40;

const HEADINGS: Readonly<Record<NoteKind, string>> = {
  skipped: "Skipped",
  assumed: "Assumed",
  review: "Check before moving real axes",
};

/** Text from the site's files must not be able to end a comment or steer a terminal. */
const oneLine = (text: string): string => text.replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, " ");

function shortPath(file: string): string {
  const path = relative(".", file);
  return path.startsWith("..") ? file : path;
}

const placeText = ({ file, line }: Place): string => `${shortPath(file)}:${line}`;
const count = (n: number, one: string, many: string): string => `${n} ${n === 1 ? one : many}`;
const comment = (lines: readonly string[]): string => lines.map((line) => ` ${oneLine(line)}`).join("\n");

/** The keys that people look for come first. */
const LEADING_KEYS = ["name", "motor", "desc", "egu", "prec", "mres", "dir", "off", "dllm", "dhlm", "velo", "accl"];

function axisNode(document: Document, axis: FoundAxis): Node {
  const entry = axisEntry(axis);
  const keys = new Set([...LEADING_KEYS.filter((key) => key in entry), ...Object.keys(entry)]);
  const value = (raw: unknown): unknown => (typeof raw === "string" ? escapeVariables(raw) : raw);
  const node = document.createNode(Object.fromEntries([...keys].map((key) => [key, value(entry[key])]))) as YAMLMap;
  const aliases = node.get("aliases", true) as YAMLSeq | undefined;
  if (aliases !== undefined) aliases.flow = true;
  const reviews = axis.notes.filter(({ kind, subject }) => kind === "review" && subject.startsWith(axis.name));
  node.commentBefore = comment([
    `From ${placeText(axis.place)}`,
    ...new Set(reviews.map(({ reason }) => `Check: ${reason}`)),
  ]);
  return node;
}

function controllerNode(document: Document, { name, connection, axes }: PlannedController): Node {
  const sorted = axes.toSorted((a, b) => a.motor - b.motor);
  const node = document.createNode({ name, ...connection, axes: sorted.map((axis) => axisNode(document, axis)) });
  const advice = connection.sim ? ["Check: the files gave no address; put host in place of sim"] : [];
  node.commentBefore = comment([`The asyn port ${axes[0].port}`, ...advice]);
  return node;
}

export function configText(plan: Plan): string {
  const document = new Document(null, { aliasDuplicateObjects: false });
  const controllers = plan.controllers.map((controller) => controllerNode(document, controller));
  document.contents = document.createNode({ version: CONFIG_VERSION, iocPrefix: plan.iocPrefix, controllers });
  document.commentBefore = comment([
    "Written by pmac-ioc import. Rehearse it with: pmac-ioc run THIS-FILE --sim",
    "Stop the old IOC before you run it for real: both would drive the same motors under the same names.",
    "It serves this machine alone until you set bind, and access.caWrite for other machines' puts.",
  ]);
  return document.toString({ lineWidth: 0, flowCollectionPadding: false });
}

function section(kind: NoteKind, notes: readonly Note[], verbose: boolean): string[] {
  const byReason = new Map<string, Set<string>>();
  for (const { place, subject, reason } of notes.filter((note) => note.kind === kind)) {
    const line = oneLine(subject === "" ? placeText(place) : `${placeText(place)}: ${subject}`);
    byReason.set(reason, (byReason.get(reason) ?? new Set<string>()).add(line));
  }
  const groups = [...byReason].flatMap(([reason, lines]) => {
    // Whatever concerns a motor is always listed in full.
    const brief = !verbose && /^Records other|not found, so its|^This kind of entity/.test(reason);
    const shown = [...lines].slice(0, brief ? SHOWN_FOR_EACH_REASON : undefined);
    const more = lines.size > shown.length ? [`and ${lines.size - shown.length} more; --verbose lists them`] : [];
    return [`  ${oneLine(reason)}:`, ...[...shown, ...more].map((line) => `    ${line}`)];
  });
  return groups.length === 0 ? [] : [HEADINGS[kind], ...groups, ""];
}

function imported({ controllers }: Plan): string[] {
  const lines = controllers.flatMap(({ name, connection: { host, port }, axes }) => [
    `  ${name} ${host === undefined ? "(simulated)" : `at ${host}:${port}`}, ${count(axes.length, "axis", "axes")}:`,
    ...axes.map((axis) => `    ${oneLine(placeText(axis.place))}: ${axis.name}, motor ${axis.motor}`),
  ]);
  return ["Imported", ...lines, ""];
}

/** What matters most comes last, where a terminal leaves it in view. */
export const reportText = (plan: Plan | undefined, notes: readonly Note[], verbose: boolean): string =>
  [
    ...section("skipped", notes, verbose),
    ...section("assumed", notes, verbose),
    ...(plan === undefined ? [] : imported(plan)),
    ...section("review", notes, verbose),
  ].join("\n");

export function summary({ controllers }: Plan): string {
  const axes = controllers.reduce((sum, controller) => sum + controller.axes.length, 0);
  return `${count(axes, "axis", "axes")} on ${count(controllers.length, "controller", "controllers")}`;
}
