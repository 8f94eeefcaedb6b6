import type { JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { IndexedController } from "../../../protocol/mqtt/payloads.js";
import { describeOutcome } from "../format.js";
import { useRedraw, useSession } from "../session/hooks.js";
import type { Outcome } from "../session/puts.js";

const MAX_EXCHANGES = 500;

interface Exchange {
  readonly serial: number;
  readonly controller: string;
  readonly line: string;
  outcome?: Outcome;
}

function Answer({ outcome }: { outcome: Outcome | undefined }): JSX.Element {
  if (outcome === undefined) return <pre class="quiet">…</pre>;
  if (outcome.result !== "ok") return <pre class="failed">{describeOutcome(outcome)}</pre>;
  return outcome.message === "" ? <pre class="quiet">ok</pre> : <pre>{outcome.message}</pre>;
}

function Terminal({ controllers }: { controllers: readonly [IndexedController, ...IndexedController[]] }): JSX.Element {
  const session = useSession();
  const redraw = useRedraw();
  const [chosen, setChosen] = useState("");
  const [line, setLine] = useState("");
  const [exchanges, setExchanges] = useState<readonly Exchange[]>([]);
  /** How many lines back in the history the arrow keys have gone. */
  const recalled = useRef(0);
  const log = useRef<HTMLDivElement>(null);
  const { name, prefix } = controllers.find((controller) => controller.name === chosen) ?? controllers[0];
  const pv = `${prefix}:CMD`;
  const whyNot = session.whyNot(pv);
  useLayoutEffect(() => session.listenForReplies(pv), [pv]);
  useLayoutEffect(() => log.current?.scrollTo(0, log.current.scrollHeight), [exchanges, exchanges.at(-1)?.outcome]);

  const send = async (): Promise<void> => {
    const exchange: Exchange = { serial: (exchanges.at(-1)?.serial ?? 0) + 1, controller: name, line };
    setExchanges([...exchanges, exchange].slice(-MAX_EXCHANGES));
    setLine("");
    recalled.current = 0;
    exchange.outcome = await session.put(pv, pv, line);
    redraw();
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    if (event.key === "Enter" && !event.isComposing && line.trim() !== "") void send();
    if (event.key !== "ArrowUp" && event.key !== "ArrowDown") return;
    event.preventDefault();
    recalled.current = Math.min(exchanges.length, Math.max(0, recalled.current + (event.key === "ArrowUp" ? 1 : -1)));
    setLine(exchanges[exchanges.length - recalled.current]?.line ?? "");
  };

  return (
    <div class="page">
      <div class="toolbar">
        <select aria-label="Controller" value={name} onChange={(event) => setChosen(event.currentTarget.value)}>
          {controllers.map((controller) => (
            <option key={controller.name}>{controller.name}</option>
          ))}
        </select>
        <span class="count">
          Lines go to the controller as typed. They can move motors, and no soft limit holds them.
        </span>
      </div>
      <div class="card terminal">
        <div ref={log} role="log" aria-label="Console output">
          {exchanges.map((exchange) => (
            <div key={exchange.serial}>
              <pre>
                <span class="quiet">{exchange.controller}&gt;</span> <b>{exchange.line}</b>
              </pre>
              <Answer outcome={exchange.outcome} />
            </div>
          ))}
        </div>
        <input
          type="text"
          aria-label="Command"
          autocomplete="off"
          autocapitalize="off"
          spellcheck={false}
          placeholder={whyNot ?? "A command, such as #1P or I122. Enter sends it; the arrow keys recall."}
          disabled={whyNot !== undefined}
          value={line}
          onInput={(event) => setLine(event.currentTarget.value)}
          onKeyDown={onKeyDown}
        />
      </div>
    </div>
  );
}

export function Console(): JSX.Element {
  const { index, access } = useSession();
  const [first, ...others] = index?.controllers.filter((controller) => controller.console) ?? [];
  if (!access?.admin) return <p class="empty">The console needs the admin role.</p>;
  if (first !== undefined) return <Terminal controllers={[first, ...others]} />;
  return (
    <p class="empty">
      No controller has its console on. Give one <code>console: true</code> in the config.
    </p>
  );
}
