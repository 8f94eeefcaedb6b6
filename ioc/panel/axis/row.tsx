import type { JSX } from "preact";
import type { IndexedRecord } from "../../../protocol/mqtt/payloads.js";
import { axisLink } from "../route.js";
import { AlarmTag, Tag, toneOf, Value } from "../widgets/value.js";
import { Demand, Lamps, StateWord, StopButton, Travel } from "./parts.js";
import { useAxis } from "./summary.js";

export function AxisRow({ record }: { record: IndexedRecord }): JSX.Element {
  const axis = useAxis(record);
  const { name, fields, meta, modes } = axis;
  const description = String(fields.DESC.value ?? "");
  return (
    <li class="row axis-row" aria-label={name} data-tone={toneOf(fields.RBV)}>
      <a class="identity" href={axisLink(name)} title={`${name} ${description}`}>
        <b>{name}</b>
        <span>{description}</span>
      </a>
      <Value name={`${name} readback`} reading={fields.RBV} precision={meta?.precision} units={meta?.units ?? ""} />
      <Demand axis={axis} name={`${name} target`} />
      <Travel axis={axis} />
      <span class="condition" title={String(fields.MSG.value ?? "")}>
        <StateWord axis={axis} />
        <AlarmTag reading={fields.RBV} />
        {modes.map(({ tag, meaning }) => (
          <Tag key={tag} tone="minor" title={meaning}>
            {tag}
          </Tag>
        ))}
      </span>
      <Lamps axis={axis} short />
      <StopButton axis={axis} />
    </li>
  );
}
