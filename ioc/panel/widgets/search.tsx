import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import type { IndexedRecord } from "../../../protocol/mqtt/payloads.js";
import { useReadings } from "../session/hooks.js";

/** The records whose name, description and controller hold every word. Descriptions are fetched only for a search. */
export function useMatches(records: readonly IndexedRecord[], query: string): IndexedRecord[] {
  const words = query.toLowerCase().split(/\s+/).filter(Boolean);
  const descriptions = useReadings(words.length === 0 ? [] : records.map(({ name }) => `${name}:DESC`));
  return records.filter(({ name, controller }, i) => {
    const text = `${name} ${descriptions[i]?.value ?? ""} ${controller ?? ""}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
}

/** The `/` key jumps here. */
export function Search({
  name,
  query,
  onQuery,
}: {
  name: string;
  query: string;
  onQuery(query: string): void;
}): JSX.Element {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const jump = (event: KeyboardEvent): void => {
      if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
      event.preventDefault();
      input.current?.focus();
    };
    addEventListener("keydown", jump);
    return () => removeEventListener("keydown", jump);
  }, []);
  return (
    <input
      ref={input}
      class="search"
      type="search"
      aria-label={name}
      placeholder={`${name}  ( / )`}
      value={query}
      onInput={(event) => onQuery(event.currentTarget.value)}
    />
  );
}
