import uPlot from "uplot";
import { clockTime, formatNumber } from "../format.js";
import type { Columns } from "./trace.js";

export interface Span {
  /** Unix seconds. */
  readonly from: number;
  readonly to: number;
}

export interface ChartOptions {
  readonly precision: number;
  /** The operator has dragged across this span. */
  zoom(span: Span): void;
  /** The pointer is over the sample with this index, or has left. */
  point(index: number | undefined): void;
}

const TIME_AXIS_PX = 26;
const VALUE_AXIS_PX = 72;

function timeLabels(_chart: uPlot, ticks: number[], _axis: number, _space: number, step: number): string[] {
  const decimals = step >= 1 ? 0 : step >= 0.1 ? 1 : 3;
  return ticks.map((seconds) => {
    const time = new Date(Math.round(seconds * 1000));
    return clockTime(time) + (time.getMilliseconds() / 1000).toFixed(decimals).slice(1);
  });
}

/** All with the decimals that the step between them needs. */
function valueLabels(_chart: uPlot, ticks: number[], _axis: number, _space: number, step: number): string[] {
  const decimals = step.toFixed(12).replace(/0+$/, "").split(".")[1]?.length;
  return ticks.map((tick) => formatNumber(tick, decimals));
}

/** uPlot follows only a mouse. This lets a finger draw the same selection. */
function selectByTouch(chart: uPlot): void {
  let startPx = 0;
  const follow = (event: PointerEvent): void => {
    if (event.pointerType === "mouse" || !event.isPrimary) return;
    const { left, width, height } = chart.over.getBoundingClientRect();
    const atPx = Math.min(width, Math.max(0, event.clientX - left));
    if (event.type === "pointerdown") startPx = atPx;
    const widthPx = event.type === "pointercancel" ? 0 : Math.abs(atPx - startPx);
    chart.setSelect({ left: Math.min(startPx, atPx), width: widthPx, top: 0, height }, event.type === "pointerup");
  };
  for (const type of ["pointerdown", "pointermove", "pointerup", "pointercancel"] as const) {
    chart.over.addEventListener(type, follow);
  }
}

function optionsFor(host: HTMLElement, last: boolean, { precision, zoom, point }: ChartOptions): uPlot.Options {
  const style = getComputedStyle(host);
  const colour = (name: string): string => style.getPropertyValue(name);
  const axis = {
    stroke: colour("--muted"),
    font: `11px ${style.fontFamily}`,
    grid: { stroke: colour("--grid"), width: 1 },
    ticks: { show: false },
  };
  // A still axis would otherwise have its last digit's noise blown up to fill the chart.
  const leastSpan = 4 * 10 ** -precision;
  const range = (_chart: uPlot, min: number | null, max: number | null): [number, number] => {
    const [low, high] = [min ?? 0, max ?? 0];
    const half = Math.max(high - low, leastSpan) * 0.58;
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  };
  return {
    width: host.clientWidth,
    height: host.clientHeight,
    padding: [6, 28, last ? 0 : 6, 0],
    legend: { show: false },
    cursor: { y: false, sync: { key: "axis" }, drag: { setScale: false }, bind: { dblclick: () => () => null } },
    scales: { x: { auto: false }, y: { range } },
    series: [{}, { stroke: colour("--trace"), width: 1.5, pxAlign: false, points: { size: 4, space: 12 } }],
    axes: [
      { ...axis, space: 100, size: last ? TIME_AXIS_PX : 0, values: last ? timeLabels : () => [] },
      { ...axis, space: 20, size: VALUE_AXIS_PX, values: valueLabels },
    ],
    hooks: {
      init: [selectByTouch],
      setCursor: [(chart) => point(chart.cursor.idx ?? undefined)],
      setSelect: [
        (chart) => {
          const { left, width } = chart.select;
          if (width > 4) zoom({ from: chart.posToVal(left, "x"), to: chart.posToVal(left + width, "x") });
          chart.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
        },
      ],
    },
  };
}

/** One chart for each of position, velocity and following error, over the same span of time. */
export class Charts {
  private readonly charts: uPlot[];
  private readonly observer: ResizeObserver;

  constructor(hosts: readonly HTMLElement[], options: ChartOptions) {
    this.charts = hosts.map((host, i) => new uPlot(optionsFor(host, i === hosts.length - 1, options), [[], []], host));
    this.observer = new ResizeObserver(() => {
      for (const [i, host] of hosts.entries()) {
        this.charts[i]?.setSize({ width: host.clientWidth, height: host.clientHeight });
      }
    });
    for (const host of hosts) this.observer.observe(host);
  }

  draw([times, ...values]: Columns, { from, to }: Span): void {
    for (const [i, chart] of this.charts.entries()) {
      chart.batch(() => {
        chart.setData([times, values[i] ?? []], false);
        chart.setScale("x", { min: from, max: to });
      });
    }
  }

  destroy(): void {
    this.observer.disconnect();
    for (const chart of this.charts) chart.destroy();
  }
}
