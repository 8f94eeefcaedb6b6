/** Decides which files make up which IOC, and reads them. */
import { basename, dirname } from "node:path";
import { ConfigError } from "../config/problems.js";
import { parseAutosave } from "./autosave.js";
import { isIbek, readIbek } from "./ibek.js";
import type { Place, Tell } from "./notes.js";
import { Layer, OldIoc } from "./old-ioc.js";
import { Shell } from "./script.js";
import { closeness, type Sources } from "./sources.js";
import { isSubstitutions } from "./substitutions.js";
import { Loader } from "./templates.js";

type Kind = "ibek" | "script" | "records" | "saved";

const KINDS: readonly (readonly [RegExp, Kind])[] = [
  [/\.ya?ml$/i, "ibek"],
  [/\.(?:cmd|src|boot|iocsh)$/i, "script"],
  [/\.(?:db|vdb|template|substitutions?|subst|subs)$/i, "records"],
  [/\.sav$/i, "saved"],
];

const startOf = (file: string): Place => ({ file, line: 1 });

/** For a file that was named on the command line, whatever it is called. */
function kindByContent(text: string): Kind {
  if (isIbek(text)) return "ibek";
  if (/^<END>/m.test(text)) return "saved";
  return isSubstitutions(text) || /^[ \t]*g?record[ \t]*\(/im.test(text) ? "records" : "script";
}

/** Runs `use`, and reports a file that was merely found and cannot be read, which need not end the import. */
function attempt(file: string, tell: Tell, use: () => void): void {
  try {
    use();
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    for (const { line = 1, message } of error.problems) {
      tell("skipped", { file: error.file ?? file, line }, message, "This file cannot be read");
    }
  }
}

function classify(sources: Sources, tell: Tell): Record<Kind, string[]> {
  const files: Record<Kind, string[]> = { ibek: [], script: [], records: [], saved: [] };
  const kindOf = (file: string): Kind | undefined => KINDS.find(([pattern]) => pattern.test(file))?.[1];
  for (const file of new Set(sources.given)) files[kindOf(file) ?? kindByContent(sources.read(file))].push(file);
  for (const file of new Set(sources.found)) {
    const kind = kindOf(file);
    if (kind === undefined || sources.given.includes(file)) continue;
    attempt(file, tell, () => {
      const text = sources.read(file);
      if (kind !== "ibek" || (isIbek(text) && /pmac|motor/i.test(text))) files[kind].push(file);
      else if (isIbek(text)) tell("skipped", startOf(file), "", "This IOC has no PMAC");
    });
  }
  return files;
}

function readRoots(sources: Sources, files: Record<Kind, string[]>): OldIoc[] {
  const usual = (file: string): number => Number(basename(file) === "st.cmd");
  const iocs: OldIoc[] = [];
  const isPartOfAnother = (root: string): boolean => iocs.some((ioc) => ioc.root !== root && ioc.files.has(root));
  for (const root of [...files.ibek, ...files.script.toSorted((a, b) => usual(b) - usual(a))]) {
    if (isPartOfAnother(root)) continue;
    const ioc = new OldIoc(root);
    const shell = new Shell(sources, ioc, dirname(root));
    if (files.ibek.includes(root)) readIbek(sources.read(root), root, shell, ioc);
    else shell.runFile(root, startOf(root));
    iocs.push(ioc);
  }
  return iocs.filter((ioc) => !isPartOfAnother(ioc.root ?? ""));
}

const nearestIoc = (iocs: readonly OldIoc[], file: string): OldIoc | undefined =>
  iocs.toSorted((a, b) => closeness(b.root ?? "", file) - closeness(a.root ?? "", file))[0];

/** Databases that no script loads are taken when they were named, or when their IOC would otherwise have no motor. */
function addLooseRecords(sources: Sources, iocs: readonly OldIoc[], files: readonly string[], tell: Tell): void {
  const controlling = iocs.filter((ioc) => ioc.drivers.size > 0);
  const motorless = new Set(iocs.filter((ioc) => ioc.motors().length === 0));
  const rowsFirst = (file: string): number => Number(isSubstitutions(sources.read(file)));
  const templates = new Set<string>();
  const load = (ioc: OldIoc, file: string): void =>
    new Loader(sources, ioc).loadFile(file, [], { place: startOf(file), folders: [dirname(file)] });
  for (const file of files.toSorted((a, b) => rowsFirst(b) - rowsFirst(a))) {
    const ioc = nearestIoc(controlling.length > 0 ? controlling : iocs, file);
    if (ioc === undefined || templates.has(file) || iocs.some((other) => other.files.has(file))) continue;
    const trial = new OldIoc(undefined);
    const given = sources.given.includes(file);
    if (given) load(trial, file);
    else attempt(file, tell, () => load(trial, file));
    for (const used of trial.files) templates.add(used);
    const bareTemplate = trial.motors().length > 0 && trial.motors().every(({ name }) => name.includes("$"));
    const motors = trial.motors().filter(({ name }) => !name.includes("$") && !iocs.some((other) => other.find(name)));
    if (given || (motorless.has(ioc) && !bareTemplate && (motors.length > 0 || rowsFirst(file) === 1))) {
      attempt(file, tell, () => load(ioc, file));
      if (!given && ioc.root !== undefined)
        ioc.tell("assumed", startOf(file), "", "No script names this file, but it was read since none loads any motor");
    } else
      for (const { name, place } of motors)
        tell("skipped", place, name, "No script loads this motor; to import it, name its file too");
  }
}

function restore(sources: Sources, ioc: OldIoc, file: string): void {
  const backup = sources.at(`${file}B`, ["."]);
  const whole = parseAutosave(sources.read(file), file);
  const settings = whole ?? (backup === undefined ? undefined : parseAutosave(sources.read(backup), backup));
  if (whole === undefined) {
    const outcome = settings === undefined ? "so its values were not used" : "so its .savB backup was used";
    ioc.tell("review", startOf(file), "", `This autosave file is incomplete, having no <END> line, ${outcome}`);
  }
  let taken = 0;
  for (const setting of settings ?? []) {
    const before = ioc.override(setting, Layer.SAVED);
    if (before !== false) taken++;
    if (
      before &&
      before.layer === Layer.SAVED &&
      before.value !== setting.value &&
      ioc.find(setting.record)?.type === "motor"
    ) {
      const subject = `${setting.record}.${setting.field}: ${setting.value}, not ${before.value}`;
      ioc.tell("review", setting.place, subject, "Two saved values disagree, and the later one was taken");
    }
  }
  const source = startOf(settings?.[0]?.place.file ?? file);
  if (taken > 0)
    ioc.tell("assumed", source, `${taken} values`, "Saved values are the live settings, so they won over the database");
  else if (settings !== undefined)
    ioc.tell("skipped", source, "", "No value in this autosave file is for a record of this IOC");
}

function applySettings(sources: Sources, ioc: OldIoc, savedFiles: readonly string[]): void {
  const named = [...ioc.restoreFiles].flatMap(([name, place]) => {
    const file = sources.nearest(name, place.file, false);
    if (file === undefined)
      ioc.tell(
        "review",
        place,
        name,
        "This autosave file was not found; the live offsets, limits and speeds may differ",
      );
    return file ?? [];
  });
  const others = savedFiles.filter((file) => !named.includes(file));
  const wanted = others.filter((file) => named.length === 0 || sources.given.includes(file));
  for (const file of new Set([...named, ...wanted])) restore(sources, ioc, file);
  for (const file of others.filter((other) => !wanted.includes(other))) {
    const concerns = parseAutosave(sources.read(file), file)?.some(({ record }) => ioc.find(record)?.type === "motor");
    if (concerns)
      ioc.tell("review", startOf(file), "", "The script does not restore this autosave file; to use it, name it too");
  }
  for (const put of ioc.puts) {
    if (ioc.find(put.record)?.type !== "motor")
      ioc.tell("skipped", put.place, put.record, "This put is not to a motor");
    ioc.override(put, Layer.PUT);
  }
}

/** One entry for each start-up script or ibek file; or a single one, when there are only databases. */
export function gather(sources: Sources, tell: Tell): OldIoc[] {
  const files = classify(sources, tell);
  const roots = readRoots(sources, files);
  const iocs = roots.length > 0 ? roots : [new OldIoc(undefined)];
  addLooseRecords(sources, iocs, files.records, tell);
  for (const ioc of iocs) if (ioc.motors().length > 0) applySettings(sources, ioc, files.saved);
  return iocs;
}
