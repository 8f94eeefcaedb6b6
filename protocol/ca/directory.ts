import type { Database, DbRecord, ElementType, Pv } from "../../db/index.js";
import { Acknowledgement } from "./acknowledgement.js";
import { STRING_BYTES } from "./dbr.js";

/** A PV as a channel presents it. */
export interface Source {
  readonly pv: Pv;
  readonly element: ElementType;
  /** The most elements that it holds. */
  readonly capacity: number;
  /** Named with `$`: its text is served whole, as an array of bytes. */
  readonly longText: boolean;
  readonly acknowledgement: Acknowledgement;
}

const ACKNOWLEDGEMENT_FIELD = /[.:](ACK[ST])$/;

/** The names that this server answers to. */
export class Directory {
  /** The most elements that any array holds. */
  readonly largestArray: number;
  private readonly acknowledgements = new Map<string, Acknowledgement>();

  constructor(private readonly db: Database) {
    for (const record of db.records) this.acknowledgementOf(record);
    this.largestArray = db.records.reduce((most, record) => Math.max(most, record.field("VAL")?.spec.elements ?? 1), 1);
  }

  find(name: string): Source | undefined {
    const pv = this.db.find(name) ?? this.acknowledgementField(name);
    if (pv !== undefined) return this.source(pv, pv.spec.type, pv.spec.elements ?? 1, false);
    const stem = name.slice(0, -1);
    const text = name.endsWith("$") ? this.db.find(stem) : undefined;
    // As in an IOC, `$` belongs to a field: `NOTE.$` and `NOTE.VAL$` connect, and `NOTE$` does not.
    if (text?.spec.type !== "string" || text.spec.elements !== undefined || stem === text.record.name) return undefined;
    return this.source(text, "char", (text.spec.maxBytes ?? STRING_BYTES - 1) + 1, true);
  }

  close(): void {
    for (const acknowledgement of this.acknowledgements.values()) acknowledgement.close();
  }

  private source(pv: Pv, element: ElementType, capacity: number, longText: boolean): Source {
    return { pv, element, capacity, longText, acknowledgement: this.acknowledgementOf(pv.record) };
  }

  private acknowledgementField(name: string): Pv | undefined {
    const match = ACKNOWLEDGEMENT_FIELD.exec(name);
    const owner = match === null ? undefined : this.db.find(`${name.slice(0, match.index)}.NAME`)?.record;
    return owner && this.acknowledgementOf(owner).field(match?.[1] ?? "");
  }

  private acknowledgementOf(record: DbRecord): Acknowledgement {
    const known = this.acknowledgements.get(record.name);
    if (known !== undefined) return known;
    const made = new Acknowledgement(record, () => this.db.clock.now());
    this.acknowledgements.set(record.name, made);
    return made;
  }
}
