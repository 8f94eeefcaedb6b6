import type { JSX } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { axisLink, type Route } from "../route.js";
import { report, useSession } from "../session/hooks.js";
import { chooseTheme, currentTheme } from "../theme.js";
import { Action } from "../widgets/action.js";
import { Lamp, Tag } from "../widgets/value.js";

function StopAll(): JSX.Element {
  const session = useSession();
  const pvs = session.index?.controllers.map(({ prefix }) => `${prefix}:STOP_ALL`) ?? [];
  useLayoutEffect(() => {
    const ends = pvs.map((pv) => session.listenForReplies(pv));
    return () => {
      for (const end of ends) end();
    };
  }, [pvs.join()]);
  const stop = async (): Promise<void> => {
    session.clearNotices();
    const outcomes = await Promise.all(
      pvs.map(async (pv) => report(session, await session.put(pv, pv, 1, { stop: true }))),
    );
    const failures = outcomes.filter(({ result }) => result !== "ok").length;
    if (failures === 0) session.notify("Every controller has taken the stop", false);
    else session.notify(`Stop all failed on ${failures} of ${pvs.length} controllers: axes may still be moving`, true);
  };
  const whyNot = session.whyNot(undefined, { stop: true }) ?? (pvs.length === 0 ? "There is no controller" : undefined);
  return (
    <Action class="stop strong" whyNot={whyNot} act={stop}>
      Stop all
    </Action>
  );
}

function Tabs({ route }: { route: Route }): JSX.Element {
  const { index, access } = useSession();
  const lastAxis = useRef<string | undefined>(undefined);
  if (route.view === "axis") lastAxis.current = route.name;
  const axis = lastAxis.current ?? index?.axes[0]?.name;
  const tab = (view: Route["view"], href: string, label: string): JSX.Element => (
    <a href={href} aria-current={route.view === view ? "page" : undefined}>
      {label}
    </a>
  );
  return (
    <nav aria-label="Views">
      {tab("overview", "#", "Overview")}
      {axis !== undefined && tab("axis", axisLink(axis), "Axis")}
      {tab("records", "#records", "Records")}
      {access?.admin && tab("console", "#console", "Console")}
    </nav>
  );
}

export function Header({ route, logIn }: { route: Route; logIn(): void }): JSX.Element {
  const session = useSession();
  const { access, index, status, topics } = session;
  const otherTheme = currentTheme() === "dark" ? "light" : "dark";
  const switchTheme = (): void => {
    chooseTheme(otherTheme);
    session.onChange();
  };
  return (
    <header>
      <span class="brand" title={`pmac-ioc ${status?.version ?? ""}`}>
        <img src="icon.svg" alt="" />
        <b>{topics.root}</b>
      </span>
      {index && <Tabs route={route} />}
      <span class="session">
        {index?.controllers.some(({ simulated }) => simulated) && <Tag tone="plain">SIMULATION</Tag>}
        {session.live ? <Lamp name="Live" on /> : <Tag tone="invalid">OFFLINE</Tag>}
        <button type="button" class="quiet theme" aria-label={`Use the ${otherTheme} theme`} onClick={switchTheme} />
        {access?.user ? (
          <button type="button" class="quiet" onClick={() => session.logIn(undefined)}>
            Log out {access.user}
          </button>
        ) : (
          <button type="button" class="quiet" onClick={logIn}>
            Log in
          </button>
        )}
      </span>
      <StopAll />
    </header>
  );
}
