// One plot over time. A series is { label, colour, shape }, where the shape is "bars", "steps" or "line".

import { h, render } from "../dom.js";
import { time } from "../format.js";
import { colour } from "../theme.js";

const FONT = "11px Inter, system-ui, sans-serif";
const WHOLE = [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap((power) => [1, 2, 5].map((digit) => digit * 10 ** power));
const HALF_A_BAR = 2.5;

export class Plot {
  node = document.createElement("figure");
  latest = null; // for the legend, if not the last values
  #area = document.createElement("div");
  #watcher = new ResizeObserver(() => this.#plot.setSize(this.#size()));
  #repaint = () => this.#plot.redraw(false, true);
  #options;
  #plot;

  constructor(options) {
    this.#options = { height: 120, hint: "", ...options };
    this.node.className = "plot";
    this.#plot = new uPlot(this.#settings(), [[], ...options.series.map(() => [])], this.#area);
    this.#watcher.observe(this.#area);
    addEventListener("themechange", this.#repaint);
    this.#describe();
  }

  show(times, ...columns) {
    this.#plot.setData([times, ...columns]);
    this.#describe();
  }

  close() {
    removeEventListener("themechange", this.#repaint);
    this.#watcher.disconnect();
    this.#plot.destroy();
  }

  #size = () => ({ width: this.#area.clientWidth || 300, height: this.#options.height });

  /** The legend gives the values under the pointer, or else the latest. */
  #describe() {
    const { title, series, format, hint } = this.#options;
    const [times, ...columns] = this.#plot.data;
    const place = this.#plot.cursor.idx ?? null;
    const latest = (n) => this.latest?.[n] ?? columns[n].findLast((each) => each !== null);
    const value = (n) => (place === null ? latest(n) : columns[n][place]);
    const legend = series.map((each, n) =>
      h("span.key", { "--colour": `var(--${each.colour})` }, h("span", each.label), h("b", format(value(n)))),
    );
    const blank = times.length > 0 && !columns.some((column) => column.some(Boolean));
    render(
      this.node,
      h(
        "figcaption",
        h("h3", title, place !== null && h("small", time(times[place]))),
        h("div.legend", legend),
      ),
      this.#area,
      blank && h("p.hint", hint),
    );
  }

  #settings() {
    const { series, format, whole, least = 1 } = this.#options;
    const axis = { font: FONT, stroke: () => colour("muted"), ticks: { show: false }, gap: 2 };
    return {
      ...this.#size(),
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, points: { show: false }, sync: { key: "all" } },
      scales: {
        x: { range: (_, first, last) => [first, last + HALF_A_BAR] },
        y: { range: (_, low, high) => [Math.min(0, low * 1.1), high > 0 ? high * 1.1 : least] },
      },
      hooks: { setCursor: [() => this.#plot && this.#describe()] },
      axes: [
        {
          ...axis,
          size: 24,
          gap: 5,
          space: 64,
          incrs: [60, 120, 300],
          grid: { show: false },
          values: "{HH}:{mm}",
        },
        {
          ...axis,
          size: 52,
          space: 22,
          ...(whole && { incrs: WHOLE }),
          grid: { stroke: () => colour("grid"), width: 1 },
          values: (_, ticks) => ticks.map((tick) => (tick ? format(tick) : "0")),
        },
      ],
      series: [{}, ...series.map(drawn)],
    };
  }
}

function drawn({ colour: name, shape, dashed, filled }) {
  const stroke = () => colour(name);
  if (shape === "bars") {
    return {
      fill: stroke,
      width: 0,
      pxAlign: 0,
      points: { show: false },
      paths: uPlot.paths.bars({ size: [0.72, 14, 1] }),
    };
  }
  return {
    stroke,
    width: 1.5,
    dash: dashed ? [4, 4] : [],
    fill: filled ? () => `${colour(name)}22` : null,
    paths: shape === "steps" ? uPlot.paths.stepped({ align: -1 }) : uPlot.paths.linear(),
    points: { show: false, filter: lonely, size: 4, width: 0, fill: stroke },
  };
}

/** A value between two gaps has no line to be seen by. */
function lonely({ data }, index) {
  const values = data[index];
  const gap = (place) => (values[place] ?? null) === null;
  return [...values.keys()].filter((place) => values[place] && gap(place - 1) && gap(place + 1));
}
