import type { ComponentChildren, JSX } from "preact";

interface ActionProps {
  /** Disables the button, and says why. */
  readonly whyNot?: string | undefined;
  readonly name?: string;
  readonly class?: string;
  readonly pressed?: boolean;
  readonly children: ComponentChildren;
  act(): void;
}

/** A button that acts once for each press: a key that is held down does not repeat it. */
export function Action({ whyNot, name, class: kind, pressed, children, act }: ActionProps): JSX.Element {
  return (
    <button
      type="button"
      class={kind}
      disabled={whyNot !== undefined}
      title={whyNot ?? name}
      aria-label={name}
      aria-pressed={pressed}
      onKeyDown={(event) => event.repeat && event.key === "Enter" && event.preventDefault()}
      onClick={act}
    >
      {children}
    </button>
  );
}
