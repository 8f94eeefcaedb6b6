import type { ComponentChildren, JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";

/** Rows drawn beyond each edge, so that a scroll or the Tab key finds them there. */
const SPARE_ROWS = 4;

interface LongListProps<T> {
  readonly name: string;
  readonly items: readonly T[];
  /** The index of a row to keep in view. */
  readonly current?: number;
  /** Stands above the rows, inside the scroll bar, so that a heading's columns agree with theirs. */
  readonly children?: ComponentChildren;
  /** Gives an `li` with a key. */
  row(item: T): ComponentChildren;
}

/** A scrolling list that holds only the rows in view, so that only those are drawn and subscribed to. */
export function LongList<T>({ name, items, current, row, children }: LongListProps<T>): JSX.Element {
  const scroller = useRef<HTMLDivElement>(null);
  const [first, setFirst] = useState(0);
  const [count, setCount] = useState(0);
  const rowPx = (element: HTMLElement): number =>
    Number.parseFloat(getComputedStyle(element).getPropertyValue("--row"));
  const measure = (): void => {
    const element = scroller.current;
    if (element === null) return;
    setFirst(Math.max(0, Math.floor(element.scrollTop / rowPx(element)) - SPARE_ROWS));
    setCount(element.clientHeight === 0 ? 0 : Math.ceil(element.clientHeight / rowPx(element)) + 2 * SPARE_ROWS);
  };
  useLayoutEffect(() => {
    const observer = new ResizeObserver(measure);
    if (scroller.current) observer.observe(scroller.current);
    return () => observer.disconnect();
  }, []);
  useLayoutEffect(() => {
    const element = scroller.current;
    if (element === null || current === undefined) return;
    const topPx = current * rowPx(element);
    element.scrollTop = Math.min(topPx, Math.max(element.scrollTop, topPx + rowPx(element) - element.clientHeight));
  }, [current]);
  const start = Math.max(0, Math.min(first, items.length - count));
  const style = { height: `calc(${items.length} * var(--row))`, paddingTop: `calc(${start} * var(--row))` };
  return (
    <div class="long-list" ref={scroller} onScroll={measure}>
      {children}
      <ul aria-label={name} style={style}>
        {items.slice(start, start + count).map(row)}
      </ul>
    </div>
  );
}
