import type { ReplyPayload, ValuePayload } from "../../protocol/mqtt/payloads.js";

const RESULT_WORDS: Readonly<Record<NonNullable<ReplyPayload["result"]>, string>> = {
  ok: "Done",
  stopped: "Stopped",
  superseded: "Replaced by a newer target",
  invalid: "Not a valid value",
  denied: "Not permitted",
  refused: "Refused",
  limit: "Hit a limit",
  fault: "Fault",
  missed: "Missed the target",
  "link-lost": "Link lost",
  shutdown: "The IOC shut down",
};

const MAX_DECIMALS = 15;
const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

export const resultInWords = (result: string): string => RESULT_WORDS[result as keyof typeof RESULT_WORDS] ?? result;

export const describeOutcome = ({ result, message }: Pick<ReplyPayload, "result" | "message">): string =>
  [resultInWords(result ?? ""), message].filter(Boolean).join(" — ");

/** The IOC's message as a sentence, for a place that already shows whom it is about. */
export function sentenceAbout(name: string, message: unknown): string {
  const text = String(message ?? "");
  const rest = text.startsWith(`${name}: `) ? text.slice(name.length + 2) : text;
  return rest.replace(/^[a-z]/, (letter) => letter.toUpperCase());
}

/** With a precision, always that many decimals, so that the digits keep their places. */
export function formatNumber(value: number, precision?: number | null): string {
  if (precision === undefined || precision === null) return String(Number(value.toPrecision(12)));
  const text = value.toFixed(Math.min(Math.max(precision, 0), MAX_DECIMALS));
  return Number(text) === 0 ? text.replace("-", "") : text;
}

export function formatValue({ value, label }: Partial<ValuePayload>, precision?: number | null): string {
  if (value === undefined || value === null) return "—";
  if (typeof value === "number") return label ?? formatNumber(value, precision);
  return typeof value === "string" ? value : JSON.stringify(value);
}

/** As strict as the IOC: `1,5`, `0x10` and an empty field are not numbers. */
export function parseDecimal(text: string): number | undefined {
  const value = DECIMAL.test(text.trim()) ? Number(text) : Number.NaN;
  return Number.isFinite(value) ? value : undefined;
}

/** An array is typed as JSON, or as its elements with commas between. The IOC judges the elements. */
export function parseList(text: string): string[] {
  try {
    const parsed: unknown = JSON.parse(text);
    if (Array.isArray(parsed)) return parsed;
  } catch {
    // It is not JSON, so it is a plain list.
  }
  return text.split(",").map((element) => element.trim());
}

export const clockTime = (time: Date): string => time.toTimeString().slice(0, 8);
