import type { JSX } from "preact";
import { useFields } from "../session/hooks.js";
import { Lamp } from "../widgets/value.js";

/** The bits of MSTA that can change. Its directions are those of the counts, not of the user position. */
const BITS = [
  { bit: 1, name: "Done" },
  { bit: 10, name: "Moving" },
  { bit: 5, name: "Amplifier on" },
  { bit: 14, name: "Home found" },
  { bit: 0, name: "Raw direction +" },
  { bit: 2, name: "Raw limit +", alarm: true },
  { bit: 13, name: "Raw limit −", alarm: true },
  { bit: 6, name: "Following fault", alarm: true },
  { bit: 9, name: "Problem", alarm: true },
  { bit: 12, name: "Link error", alarm: true },
];

export function StatusBits({ axis }: { axis: string }): JSX.Element {
  const { quality, value } = useFields(axis, ["MSTA"]).MSTA;
  const word = quality === "good" && typeof value === "number" ? value : undefined;
  return (
    <section class="card" aria-label="Status bits">
      <h2>
        Status bits{" "}
        <small>MSTA {word === undefined ? "?" : `0x${word.toString(16).toUpperCase().padStart(4, "0")}`}</small>
      </h2>
      <div class="bits">
        {BITS.map(({ bit, name, alarm }) => (
          <Lamp key={bit} name={name} alarm={alarm} on={word === undefined ? undefined : (word & (1 << bit)) !== 0} />
        ))}
      </div>
    </section>
  );
}
