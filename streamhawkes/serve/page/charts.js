// Counts against their forecast band. A plot is an SVG that stretches to its box, and its labels are
// HTML on top of it, so nothing has to be measured.

import { html, svg } from "./dom.js";
import { instant, number } from "./words.js";

const SIZE = 1000;
const DATE_STEPS = [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

function spansOf(history) {
  return history.start.map((start, index) => ({
    start: instant(start),
    end: instant(start) + history.horizon,
    middle: instant(start) + history.horizon / 2,
    count: history.count[index],
    expected: history.expected_count[index],
    low: history.low[index],
    high: history.high[index],
    isOpen: history.is_last_open && index === history.start.length - 1,
  }));
}

/** The spans in runs that have no long pause within them. */
function runsOf(spans) {
  const runs = [];
  spans.forEach((span, index) => {
    const before = spans[index - 1];
    if (!before || span.start - before.end > span.end - span.start) runs.push([]);
    runs.at(-1).push(span);
  });
  return runs;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

function multiples(step, from, to, offset = 0) {
  const first = Math.ceil((from - offset) / step), count = Math.floor((to - offset) / step) - first + 1;
  return Array.from({ length: Math.min(Math.max(count, 0), 20) }, (_, k) => (first + k) * step + offset);
}

class Scale {
  constructor(spans, now) {
    this.from = spans[0].start;
    this.to = Math.max(now, spans.at(-1).end);
    this.top = 1.08 * Math.max(1, ...spans.flatMap(({ count, high, expected }) => [count, high, expected]));
  }

  x(time) {
    return SIZE * Math.min(Math.max((time - this.from) / (this.to - this.from), 0), 1);
  }

  y(count) {
    return SIZE * (1 - count / this.top);
  }

  point(time, count) {
    return `${this.x(time).toFixed(1)} ${this.y(count).toFixed(1)}`;
  }
}

/** A count gets a colour if it is `reach` times as far from its forecast as the band's edge. */
function plot(spans, scale, incidents, reach, label) {
  const runs = runsOf(spans);
  const along = (run, field) => [
    scale.point(run[0].start, run[0][field]),
    ...run.map((span) => scale.point(span.middle, span[field])),
    scale.point(run.at(-1).end, run.at(-1)[field]),
  ];
  const band = runs.map((run) => `M${along(run, "high").join("L")}L${along(run, "low").reverse().join("L")}Z`);
  const forecast = runs.map((run) => `M${along(run, "expected").join("L")}`);
  const isKnown = (span) => span != null && span.count != null && !span.isOpen;
  const counts = runs.flatMap((run) =>
    run.map((span, index) => {
      const point = scale.point(span.middle, span.count);
      return !isKnown(span) ? "" : isKnown(run[index - 1]) ? `L${point}` : `M${point}h0.01`;
    }),
  );
  const dots = (wanted) => spans.filter(wanted).map((span) => `M${scale.point(span.middle, span.count)}h0.01`);
  const isAbove = ({ count, expected, high }) => count > high + (reach - 1) * Math.max(high - expected, 1);
  const isBelow = ({ count, expected, low }) => count < low - (reach - 1) * Math.min(expected - low, low);
  const path = (kind, pieces) => svg("path", { class: kind, d: pieces.join("") });
  return svg(
    "svg",
    { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", role: "img", "aria-label": label },
    incidents.map(({ kind, from, to }) => svg("rect", { class: `marked ${kind}`, x: from, width: to - from, height: SIZE })),
    path("band", band),
    path("forecast", forecast),
    path("counts", counts),
    path("dots", dots(isKnown)),
    path("dots above", dots(isAbove)),
    path("dots below", dots((span) => isKnown(span) && isBelow(span))),
    path("dots so-far", dots((span) => span.isOpen && !isAbove(span))),
  );
}

/** The incidents that lie within a plot, each with its place there. */
function placed(incidents, scale) {
  return incidents
    .map(({ kind, status, began, time }) => ({
      kind,
      from: scale.x(instant(began)),
      to: status === "open" ? SIZE : scale.x(instant(time)),
    }))
    .filter(({ to }) => to > 0);
}

export function sparkline(history, clock, incidents = []) {
  if (!history?.start.length) return html("div.spark");
  const spans = spansOf(history), scale = new Scale(spans, clock.now);
  return html("div.spark", {}, plot(spans, scale, placed(incidents, scale), 1.7, "Recent counts"));
}

/** The large chart. `pointer` is where the mouse is across it, from 0 to 1, or null. */
export function chart(history, clock, incidents, pointer) {
  const spans = spansOf(history), scale = new Scale(spans, clock.now), marks = placed(incidents, scale);
  const least = (scale.to - scale.from) / (innerWidth < 700 ? 4 : 9);
  let step = roundStep(least);
  if (clock.isDated && least > 1) step = DATE_STEPS.find((size) => size >= least) ?? 86400 * roundStep(least / 86400);
  const left = (x) => `left: ${(100 * x) / SIZE}%`;
  return html(
    "div.chart",
    {},
    html(
      "div.plot",
      {},
      multiples(Math.max(roundStep(scale.top / 5), 1), 0, scale.top).map((count) =>
        html("div.level", { style: `top: ${(100 * scale.y(count)) / SIZE}%` }, html("span", {}, number(count))),
      ),
      plot(spans, scale, marks, 1, "Recent counts against the forecast band"),
      multiples(step, scale.from, scale.to, clock.offset).map((time) =>
        html("span.when", { style: left(scale.x(time)) }, clock.label(time, step)),
      ),
      marks.map(({ kind, from }) => html(`span.flag.${kind}.${from > 0.85 * SIZE ? "late" : ""}`, { style: left(from) }, kind)),
      pointer != null && tooltip(spans, scale, clock, pointer),
    ),
  );
}

function tooltip(spans, scale, clock, pointer) {
  const distance = (span) => Math.abs(scale.x(span.middle) - pointer * SIZE);
  const span = spans.reduce((best, other) => (distance(other) < distance(best) ? other : best));
  const x = scale.x(span.middle) / SIZE;
  const line = (name, value) => html("div", {}, html("span", {}, name), html("b", {}, value));
  return html(
    "div.cursor",
    { style: `left: ${100 * x}%` },
    html(
      `div.tooltip.${x > 0.5 ? "late" : ""}`,
      {},
      html("p", {}, `From ${clock.full(span.start)}`),
      line(span.isOpen ? "So far" : "Came", number(span.count)),
      line("Forecast", number(span.expected)),
      line("Band", `${number(span.low)} to ${number(span.high)}`),
    ),
  );
}

/** A backlog at the start is left out once it is over, as it would dwarf all that follows. */
export function areaChart(all, label) {
  const recent = Math.max(...all.slice(-5));
  const values = all.slice(Math.max(all.findIndex((value) => value > 0 && value <= 20 * recent), 0));
  if (values.length < 2) return html("div.area");
  const top = 1.1 * Math.max(...values) || 1;
  const points = values.map((value, k) => `${((SIZE * k) / (values.length - 1)).toFixed(1)} ${(SIZE * (1 - value / top)).toFixed(1)}`);
  return html(
    "div.area",
    {},
    svg(
      "svg",
      { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", role: "img", "aria-label": label },
      svg("path", { class: "band", d: `M0 ${SIZE}L${points.join("L")}V${SIZE}Z` }),
      svg("path", { class: "rate", d: `M${points.join("L")}` }),
    ),
  );
}
