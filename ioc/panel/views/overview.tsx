import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { IndexedController, IndexedRecord } from "../../../protocol/mqtt/payloads.js";
import { AxisRow } from "../axis/row.js";
import { useFields, useReadings, useSession } from "../session/hooks.js";
import { LongList } from "../widgets/long-list.js";
import { Search, useMatches } from "../widgets/search.js";
import { flagOf, Lamp, Tag, type Tone, Value } from "../widgets/value.js";

/** By the index of SEVR. */
const TONES: readonly Tone[] = ["plain", "minor", "major", "invalid"];

function ControllerRow({ controller }: { controller: IndexedController }): JSX.Element {
  const { name, prefix, address, simulated } = controller;
  const fields = useFields(prefix, ["CONNECTED", "SCAN_HZ", "CYCLE_MS", "FAULT", "DEFER"]);
  const connected = flagOf(fields.CONNECTED);
  const { value: fault, quality: faultQuality } = fields.FAULT;
  return (
    <li class="row controller-row" aria-label={name}>
      <b>{name}</b>
      <code>{address}</code>
      {simulated && <Tag tone="plain">SIMULATED</Tag>}
      {fields.CONNECTED.value === 0 && fields.CONNECTED.quality !== "stale" ? (
        <Tag tone="invalid">DISCONNECTED</Tag>
      ) : (
        <Lamp name="Connected" on={connected} />
      )}
      {faultQuality === "good" && Boolean(fault) && <Tag tone="major">{fault === 1 ? "FAULT" : `FAULT: ${fault}`}</Tag>}
      {fields.DEFER.value === 1 && <Tag tone="minor">MOVES DEFERRED</Tag>}
      <span class="rates">
        Scan <Value name={`${name} scan rate`} reading={fields.SCAN_HZ} precision={1} units="Hz" />
        Cycle <Value name={`${name} cycle time`} reading={fields.CYCLE_MS} precision={1} units="ms" />
      </span>
    </li>
  );
}

export function Overview(): JSX.Element {
  const session = useSession();
  const { axes = [], controllers = [] } = session.index ?? {};
  const [query, setQuery] = useState("");
  const [alarmsOnly, setAlarmsOnly] = useState(false);
  const severities = useReadings(axes.map(({ name }) => `${name}:SEVR`));
  const inAlarm = new Set(axes.filter((_axis, i) => Number(severities[i]?.value) > 0));
  const worst = Math.max(0, ...severities.map(({ value }) => Number(value ?? 0)));
  const shown = useMatches(axes, query).filter((axis) => !alarmsOnly || inAlarm.has(axis));
  const narrowed = alarmsOnly || query.trim() !== "";
  const rows = controllers.flatMap((controller): (IndexedController | IndexedRecord)[] => {
    const own = shown.filter((axis) => axis.controller === controller.name);
    return narrowed && own.length === 0 ? [] : [controller, ...own];
  });
  const whyNot = session.live ? session.whyNot(undefined) : undefined;
  return (
    <div class="page">
      <div class="toolbar">
        <Search name="Search axes" query={query} onQuery={setQuery} />
        <button
          type="button"
          aria-pressed={alarmsOnly}
          data-tone={session.live ? TONES[worst] : undefined}
          title="Show only the axes that are in alarm"
          onClick={() => setAlarmsOnly(!alarmsOnly)}
        >
          In alarm: {session.live ? inAlarm.size : "?"}
        </button>
        <span class="count">{narrowed ? `${shown.length} of ${axes.length} axes` : `${axes.length} axes`}</span>
        <span class="reason">{whyNot}</span>
      </div>
      <div class="card table">
        <LongList
          name="Controllers and axes"
          items={rows}
          row={(item) =>
            "prefix" in item ? (
              <ControllerRow key={`controller ${item.name}`} controller={item} />
            ) : (
              <AxisRow key={item.name} record={item} />
            )
          }
        >
          <div class="row axis-row heading" aria-hidden="true">
            <span>Axis</span>
            <span class="over-value">Readback</span>
            <span class="over-entry">Target</span>
            <span class="travel">Within limits</span>
            <span>State</span>
            <span class="lamps" />
          </div>
          {rows.length === 0 && <p class="empty">{narrowed ? "No axis matches." : "This IOC has no axes."}</p>}
        </LongList>
      </div>
    </div>
  );
}
