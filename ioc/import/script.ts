/** Follows an IOC's start-up script. */
import { dirname, resolve } from "node:path";
import { COMMANDS } from "./commands.js";
import { type Definitions, hasMacro, parseDefinitions, type Scopes } from "./macros.js";
import type { Place } from "./notes.js";
import type { OldIoc } from "./old-ioc.js";
import { baseName, type Sources } from "./sources.js";
import { Loader } from "./templates.js";
import { linesOf } from "./tokens.js";

/** Macros that Diamond's build puts before commands. Read as for Linux. */
const BUILD_MACROS: Definitions = new Map(Object.entries({ LINUX_ONLY: "", VXWORKS_ONLY: "#", RTEMS_ONLY: "#" }));
/** Generated lists of paths, whose absence is usual and harmless. */
const PATH_LISTS = /^(?:envPaths|cdCommands)/;
const MATTERS = /pmac\w*(?:Create|Configure|Set)|dbLoad(?:Records|Template)|dbpf/i;

/** Splits a line as the IOC shell does: brackets, commas and spaces all part words. `<` is a word of its own. */
export function splitWords(line: string): string[] {
  const words: string[] = [];
  let word: string | undefined;
  let quote = "";
  let macroDepth = 0;
  const end = (): void => {
    if (word !== undefined) words.push(word);
    word = undefined;
  };
  for (let i = 0; i < line.length; i++) {
    const char = line.charAt(i);
    let kept = char;
    if (char === "\\" && quote !== "'") kept = line.charAt(++i);
    else if (quote !== "" ? char === quote : char === '"' || char === "'") {
      quote = quote === "" ? char : "";
      kept = "";
    } else if (quote === "" && char === "$" && /[({]/.test(line.charAt(i + 1))) {
      macroDepth++;
      kept += line.charAt(++i);
    } else if (quote === "" && macroDepth > 0) macroDepth -= Number(char === ")" || char === "}");
    else if (quote === "" && char === "#" && word === undefined) break;
    else if (quote === "" && /[\s(),<]/.test(char)) {
      end();
      if (char === "<") words.push(char);
      continue;
    }
    word = (word ?? "") + kept;
  }
  end();
  return words;
}

export class Shell {
  readonly loader: Loader;
  private folder: string;

  constructor(
    private readonly sources: Sources,
    private readonly ioc: OldIoc,
    private readonly home: string,
  ) {
    this.loader = new Loader(sources, ioc);
    this.folder = home;
  }

  runFile(file: string, from: Place, scopes: Scopes = []): void {
    this.ioc.files.add(file);
    this.sources.within(file, from, () => {
      for (const { text, place } of linesOf(this.sources.read(file), file)) this.runLine(text, place, scopes);
    });
  }

  runLine(text: string, place: Place, scopes: Scopes = []): void {
    const line = this.loader.expandLine(
      /^\s*#/.test(text) ? "" : text,
      [...scopes, this.ioc.environment, BUILD_MACROS],
      place,
    );
    const [name = "", ...words] = splitWords(line);
    if (hasMacro(name) && MATTERS.test(line)) {
      this.ioc.tell("review", place, name, "This command was not followed, because the macro before it has no value");
    } else this.run(name, words, place, scopes);
  }

  run(name: string, words: readonly string[], place: Place, scopes: Scopes = []): void {
    const [first = "", second = ""] = words;
    const command = name.toLowerCase();
    if (command === "cd") this.folder = hasMacro(first) ? this.home : resolve(this.folder, first);
    else if (command === "<" || command === "iocshload")
      this.include(first, place, [parseDefinitions(second).definitions, ...scopes]);
    else if (command === "dbloadrecords" || command === "dbloadtemplate") this.load(first, second, place);
    else COMMANDS.get(command)?.(this.ioc, words, place);
  }

  private include(name: string, place: Place, scopes: Scopes): void {
    const folders = [this.folder, dirname(place.file)];
    const pathList = PATH_LISTS.test(baseName(name));
    const file =
      this.sources.at(name, folders) ?? (pathList ? undefined : this.sources.nearest(name, place.file, false));
    if (file !== undefined) this.runFile(file, place, scopes);
    else if (!pathList)
      this.ioc.tell("review", place, name, "This script was not found, so whatever it sets up is missing");
  }

  private load(name: string, macros: string, place: Place): void {
    const { definitions, strays } = parseDefinitions(macros);
    const digits = strays.find((stray) => /^\d/.test(stray));
    if (digits === undefined) this.loader.load(name, [definitions], { place, folders: [this.folder, this.home] });
    else
      this.ioc.tell(
        "skipped",
        place,
        `the comma before ${digits} is ambiguous; write numbers with a decimal point`,
        "This row cannot be read",
      );
  }
}
