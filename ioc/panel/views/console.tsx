import type { JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { IndexedController } from "../../../protocol/mqtt/payloads.js";
import { sentenceAbout } from "../format.js";
import { useRedraw, useSession } from "../session/hooks.js";
import type { Outcome } from "../session/puts.js";
import type { Transcript } from "../session/transcript.js";

function Answer({ outcome }: { outcome: Outcome | undefined }): JSX.Element {
  if (outcome === undefined) return <pre class="quiet">…</pre>;
  if (outcome.result !== "ok") return <pre class="failed">Failed. {outcome.message}</pre>;
  return outcome.message === "" ? <pre class="quiet">ok</pre> : <pre>{outcome.message}</pre>;
}

interface TerminalProps {
  readonly controllers: readonly [IndexedController, ...IndexedController[]];
  readonly transcript: Transcript;
}

function Terminal({ controllers, transcript }: TerminalProps): JSX.Element {
  const session = useSession();
  const redraw = useRedraw();
  const [line, setLine] = useState("");
  const log = useRef<HTMLDivElement>(null);
  const input = useRef<HTMLInputElement>(null);
  const { exchanges } = transcript;
  const { name, prefix } = controllers.find(({ name }) => name === transcript.controller) ?? controllers[0];
  const pv = `${prefix}:CMD`;
  const whyNot = session.whyNot(pv);
  useLayoutEffect(() => session.listenForReplies(pv), [pv]);
  useLayoutEffect(() => input.current?.focus(), [whyNot]);
  useLayoutEffect(() => {
    log.current?.scrollTo(0, log.current.scrollHeight);
  }, [exchanges, exchanges.at(-1)?.outcome]);

  const choose = (controller: string): void => {
    transcript.controller = controller;
    redraw();
  };
  const send = async (): Promise<void> => {
    const exchange = transcript.add(name, line);
    setLine("");
    const { result, message } = await session.put(pv, pv, line);
    exchange.outcome = { result, message: result === "ok" ? message : sentenceAbout(pv, message) };
    // This view may have been left and opened anew by now.
    session.onChange();
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    if (event.key === "Enter" && !event.isComposing && line.trim() !== "") void send();
    if (event.key !== "ArrowUp" && event.key !== "ArrowDown") return;
    event.preventDefault();
    setLine(transcript.recall(event.key === "ArrowUp" ? 1 : -1, line));
  };

  return (
    <div class="page">
      <div class="toolbar">
        <select aria-label="Controller" value={name} onChange={(event) => choose(event.currentTarget.value)}>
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
          ref={input}
          type="text"
          aria-label="Command"
          autocomplete="off"
          autocapitalize="off"
          spellcheck={false}
          placeholder={whyNot ?? "A command, such as #1P, I122 or help. Enter sends it; the arrow keys recall."}
          disabled={whyNot !== undefined}
          value={line}
          onInput={(event) => setLine(event.currentTarget.value)}
          onKeyDown={onKeyDown}
        />
      </div>
    </div>
  );
}

export function Console({ transcript }: { transcript: Transcript }): JSX.Element {
  const { index, access } = useSession();
  const [first, ...others] = index?.controllers.filter((controller) => controller.console) ?? [];
  if (!access?.admin) return <p class="empty">The console needs the admin role.</p>;
  if (first !== undefined) return <Terminal controllers={[first, ...others]} transcript={transcript} />;
  return (
    <p class="empty">
      No controller has its console on. Give one <code>console: true</code> in the config.
    </p>
  );
}
