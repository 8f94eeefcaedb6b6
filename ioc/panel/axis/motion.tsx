import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { formatNumber } from "../format.js";
import { useFields } from "../session/hooks.js";
import { Action } from "../widgets/action.js";
import { Entry } from "../widgets/entry.js";
import type { Ask } from "../widgets/question.js";
import { JogButton } from "./jog.js";
import { Demand } from "./parts.js";
import type { AxisSummary } from "./summary.js";

const FIELDS = ["VELO", "ACCL", "RAMP", "TWV", "JVEL"] as const;
const UNSENT = "Send the value beside this button with Enter first, or drop it with Escape";

export function MotionCard({ axis }: { axis: AxisSummary }): JSX.Element {
  const { name, meta, writer, whyNotMove } = axis;
  const fields = useFields(name, FIELDS);
  const [stepUnsent, setStepUnsent] = useState(false);
  const [speedUnsent, setSpeedUnsent] = useState(false);
  const units = meta?.units ?? "";
  const setting = (field: (typeof FIELDS)[number]) => ({
    reading: fields[field],
    whyNot: writer.whyNot,
    send: (text: string) => writer.put(field, text),
  });
  const whyNotTweak = whyNotMove ?? (stepUnsent ? UNSENT : undefined);
  const whyNotJog = whyNotMove ?? (speedUnsent ? UNSENT : undefined);
  const [asked, real] = [fields.ACCL.value, fields.RAMP.value];
  const slower = typeof asked === "number" && typeof real === "number" && real > asked * 1.01 + 0.001;
  return (
    <section class="card" aria-label="Move">
      <h2>Move</h2>
      <div class="form">
        <span>Position demand</span>
        <Demand axis={axis} name="Position demand" units={units} />
        <span>Velocity</span>
        <Entry name="Velocity" units={`${units}/s`} {...setting("VELO")} />
        <span>Acceleration time</span>
        <Entry name="Acceleration time" units="s" {...setting("ACCL")} />
        {slower && <small>The controller will take {formatNumber(real, 3)} s</small>}
      </div>
      <div class="stepper">
        <Action name="Tweak reverse" whyNot={whyNotTweak} act={() => writer.put("TWR", 1)}>
          Tweak −
        </Action>
        <Entry name="Tweak step" units={units} onUnsent={setStepUnsent} {...setting("TWV")} />
        <Action name="Tweak forward" whyNot={whyNotTweak} act={() => writer.put("TWF", 1)}>
          Tweak +
        </Action>
        <JogButton axis={name} field="JOGR" whyNot={whyNotJog} />
        <Entry name="Jog speed" units={`${units}/s`} onUnsent={setSpeedUnsent} {...setting("JVEL")} />
        <JogButton axis={name} field="JOGF" whyNot={whyNotJog} />
      </div>
    </section>
  );
}

export function MotorCard({ axis, ask }: { axis: AxisSummary; ask: Ask }): JSX.Element {
  const { name, fields, writer, whyNotMove } = axis;
  const home = (): void =>
    ask({
      title: `Home ${name}?`,
      detail: "The axis will move, whatever its soft limits say, until it finds its home position.",
      verb: "Home",
      act: () => writer.put("HOME", 1),
    });
  const kill = (): void =>
    ask({
      title: `Kill ${name}?`,
      detail: "The amplifier goes off at once. A moving axis coasts, and a loaded one may fall.",
      verb: "Kill",
      act: () => writer.put("CNEN", 0, { stop: true }),
    });
  const enable = async (): Promise<void> => {
    if (fields.ENABLE.value === 0 && (await writer.put("ENABLE", 1)).result !== "ok") return;
    await writer.put("CNEN", 1);
  };
  const powered = fields.CNEN.value === 1 && fields.ENABLE.value === 1 ? "The motor is powered" : undefined;
  return (
    <section class="card" aria-label="Motor">
      <h2>Motor</h2>
      <div class="buttons even">
        <Action whyNot={whyNotMove} act={home}>
          Home…
        </Action>
        <Action whyNot={writer.whyNot ?? powered} act={enable}>
          Enable
        </Action>
        <Action whyNot={writer.whyNotStop} act={kill}>
          Kill…
        </Action>
      </div>
    </section>
  );
}
