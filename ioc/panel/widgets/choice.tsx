import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { Action } from "./action.js";

interface ChoiceProps {
  readonly name: string;
  readonly labels: readonly string[];
  /** Undefined when it is not known. */
  readonly index: number | undefined;
  readonly whyNot: string | undefined;
  send(index: number): void;
}

/** A button for each of two states. A longer menu has a Set button, since arrow keys change a list as they pass. */
export function Choice({ name, labels, index, whyNot, send }: ChoiceProps): JSX.Element {
  const [picked, setPicked] = useState<number | undefined>(undefined);
  if (labels.length <= 2) {
    return (
      <span class="segments">
        {labels.map((label, i) => (
          <Action key={i} name={`${name}: ${label || i}`} pressed={i === index} whyNot={whyNot} act={() => send(i)}>
            {label || i}
          </Action>
        ))}
      </span>
    );
  }
  const set = (): void => {
    if (picked !== undefined) send(picked);
    setPicked(undefined);
  };
  return (
    <span class="menu">
      <select
        aria-label={name}
        title={whyNot}
        disabled={whyNot !== undefined}
        value={picked ?? ""}
        onChange={({ currentTarget: { value } }) => setPicked(value === "" ? undefined : Number(value))}
      >
        <option value="">Choose…</option>
        {labels.map((label, i) => (
          <option key={i} value={i}>
            {label || i}
          </option>
        ))}
      </select>
      <Action
        name={`Set ${name}`}
        whyNot={whyNot ?? (picked === undefined ? "Choose a state first" : undefined)}
        act={set}
      >
        Set
      </Action>
    </span>
  );
}
