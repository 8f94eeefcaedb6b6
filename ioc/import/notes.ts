import { ConfigError } from "../config/problems.js";

export interface Place {
  readonly file: string;
  readonly line: number;
}

/** `review` marks whatever may make an axis behave otherwise than in the old IOC. */
export type NoteKind = "review" | "assumed" | "skipped";

/** One line of the import's report. Notes with one `reason` are shown together. */
export interface Note {
  readonly kind: NoteKind;
  readonly place: Place;
  readonly subject: string;
  readonly reason: string;
}

export type Tell = (kind: NoteKind, place: Place, subject: string, reason: string) => void;

/** What ends an import: an include cycle, a macro loop, a limit passed. */
export const failure = ({ file, line }: Place, message: string): ConfigError =>
  new ConfigError([{ path: [], line, message }], file);
