// The pages. Each has `load`, which asks the API, and `draw`, which turns its answers into elements.
// Both get a `view`: the feed's status and clock, the address's query, and the pointer's place.

import { areaChart, chart, sparkline } from "./charts.js";
import { html } from "./dom.js";
import { badge, empty, incidentRow, isOfFleet, keyTable, pager, panel, tile } from "./parts.js";
import { address, counted, duration, linkTo, nameOf, number, signed } from "./words.js";

const FURTHEST = 12, SHOWN_OPEN = 6, WITH_CHARTS = 3, SHOWN_CLOSED = 3, SHOWN_PARTS = 8, PAGE_SIZE = 25;
const NOT_WATCHED = ["Incidents are not watched for", "Start the run with --false-alarms 1/30d or --incidents."];
const NOT_FORECASTS = ["key", "seq", "time", "type", "staleness"];

const overview = {
  tab: "Overview",

  async load(ask, { status }) {
    const watches = status.open_incidents != null;
    const [furthest, open, closed] = await Promise.all([
      ask("keys", { sort: "deviation", limit: FURTHEST, history: true }),
      watches ? ask("incidents", { status: "open", limit: 50 }) : null,
      watches ? ask("incidents", { status: "closed", limit: 50 }) : null,
    ]);
    const shown = open ? leading(open.incidents).slice(0, SHOWN_OPEN) : [];
    const charts = await Promise.all(
      shown.slice(0, WITH_CHARTS).map(({ key, partition }) => ask("key", { key, partition }).catch(() => null)),
    );
    const only = furthest.total === 1 ? await ask("key", { key: furthest.keys[0].key }) : null;
    return { furthest, open, closed, shown, charts, only };
  },

  draw({ furthest, open, closed, shown, charts, only }, view) {
    const { status, clock } = view, all = (path) => html("a", { href: path }, "See all");
    const card = (incident, index) =>
      incidentRow(
        incident,
        view,
        charts[index] && sparkline(charts[index].history, clock, [incident]),
        isOfFleet(incident, status) && partsOf(incident, open.incidents),
      );
    const table = panel(
      "Furthest from normal",
      all("#/keys"),
      furthest.total ? keyTable(furthest.keys, view) : empty("No key yet", "Each appears with its first event."),
    );
    const top = [headline(view), health(status), only && chartPanel(only, view)];
    if (!open) return [top, table, html("p.note", {}, NOT_WATCHED.join(". "))];
    const cards = shown.length ? shown.map(card) : empty("None is open", "A surge, a drop or a silence will show here.");
    const endings = leading(closed.incidents).slice(0, SHOWN_CLOSED).map((one) => incidentRow(one, view));
    const stack = html(
      "div.stack",
      {},
      panel("Open incidents", open.total > 0 && all("#/incidents"), cards),
      closed.total > 0 && panel("Recently closed", all("#/incidents"), endings),
    );
    return [top, html("div.columns", {}, stack, table)];
  },
};

/** The incidents that are no part of another in the list. */
function leading(incidents) {
  const ids = new Set(incidents.map(({ id }) => id));
  return incidents.filter(({ part_of }) => !ids.has(part_of));
}

function partsOf(incident, incidents) {
  const parts = incidents.filter(({ part_of }) => part_of === incident.id);
  return html(
    "div.chips",
    {},
    parts.slice(0, SHOWN_PARTS).map((part) => html("a", { href: linkTo(part) }, nameOf(part.key))),
    parts.length > SHOWN_PARTS && html("a", { href: "#/incidents" }, "and more"),
  );
}

function headline({ status, clock }) {
  const open = status.open_incidents, held = status.partitions?.map(({ partition }) => partition);
  let title = `Following ${counted(status.keys, "key")}`;
  if (open === 0) title = "All is quiet";
  if (open > 0) title = `${counted(open, "incident")} ${open === 1 ? "is" : "are"} open`;
  if (!status.keys) title = "Waiting for the first event";
  const facts = [
    status.title,
    status.time != null && `The feed's clock is at ${clock.full(status.time)}`,
    held && `This worker has ${held.length} of ${counted(status.all_partitions, "partition")}${held.length ? `: ${held.join(", ")}` : ""}`,
  ];
  const mood = open > 0 ? "bad" : open === 0 && status.keys ? "good" : "";
  return html(`div.headline.${mood}`, {}, html("h1", {}, title), html("p", {}, facts.filter(Boolean).join(" · ")));
}

function health(status) {
  const rates = status.events_per_second, last = rates.slice(-5), { lag_seconds: lag, silence_seconds: silence } = status;
  const rate = last.length ? last.reduce((sum, one) => sum + one) / last.length : null;
  const since = silence == null ? "no event yet" : `last event ${silence < 1 ? "just now" : `${duration(silence)} ago`}`;
  return html(
    "div.tiles",
    {},
    tile("Events a second", number(rate), `${number(status.events)} in all`, areaChart(rates, "Events a second")),
    tile("Keys", number(status.keys), `${number(status.records)} records`),
    tile("Lag", lag == null ? "–" : duration(lag), status.lag_messages ? `${counted(status.lag_messages, "message")} waiting` : since),
    tile("Set aside", number(status.dead_letters), "unusable events"),
  );
}

function offsetIn(query) {
  return Math.min(Math.max(parseInt(query.offset) || 0, 0), 1e9);
}

function sortingIn({ search, sort = "key", order = sort === "key" ? "asc" : "desc" }) {
  return { search, sort, order };
}

const keys = {
  tab: "Keys",

  load: (ask, { query }) => ask("keys", { ...sortingIn(query), offset: offsetIn(query), limit: PAGE_SIZE, history: true }),

  draw(found, view) {
    const sorting = sortingIn(view.query), at = (offset) => address("#/keys", { ...sorting, offset });
    return panel(
      sorting.search ? `Keys with “${sorting.search}”` : "Keys",
      pager(offsetIn(view.query), PAGE_SIZE, found.total, "key", at),
      found.total ? keyTable(found.keys, view, sorting) : empty(sorting.search ? "No key matches" : "No key yet"),
    );
  },
};

const incidents = {
  tab: "Incidents",

  load: (ask, { status, query }) =>
    status.open_incidents == null ? null : ask("incidents", { offset: offsetIn(query), limit: PAGE_SIZE }),

  draw(found, view) {
    if (!found) return panel("Incidents", null, empty(...NOT_WATCHED));
    return panel(
      "Incidents",
      pager(offsetIn(view.query), PAGE_SIZE, found.total, "incident", (offset) => address("#/incidents", { offset })),
      found.total ? found.incidents.map((one) => incidentRow(one, view)) : empty("None yet", "Open ones and recent ones will show here."),
    );
  },
};

const key = {
  load: (ask, { query }) => ask("key", { key: query.key, partition: query.partition }),

  draw(found, view) {
    const { status, clock } = view, { history, forecast } = found;
    const open = found.incidents.find((one) => one.status === "open");
    const within = history.horizon ? clock.length(history.horizon) : "a horizon";
    // With several horizons a field has a column for each. The history is of the first.
    const first = (field) => Object.entries(forecast).find(([name]) => name.split(".")[0] === field)?.[1];
    const [low, high] = [first("count_q05"), first("count_q95")];
    const facts = [
      `Last event ${clock.ago(found.last_event)}`,
      forecast.seq != null && counted(forecast.seq, "event"),
      found.partition != null && `partition ${found.partition}`,
    ];
    return [
      html(
        "div.headline",
        {},
        html("h1", {}, html("span", {}, nameOf(found.key)), open && badge(open.kind)),
        html(
          "p",
          {},
          facts.filter(Boolean).join(" · "),
          found.also_in.map((partition) => [" · ", html("a", { href: linkTo({ key: found.key, partition }) }, `also in ${partition}`)]),
        ),
      ),
      html(
        "div.tiles.even",
        {},
        tile(`Due within ${within}`, number(first("expected_count")), high == null || low == null ? "events, as of now" : `likely ${number(low)} to ${number(high)}`),
        tile("Next event in", forecast.expected_wait == null ? "–" : clock.length(forecast.expected_wait), "on average, by the model"),
        tile("Deviation", signed(found.deviation), "standard deviations"),
        tile("Staleness", found.staleness?.toFixed(3) ?? "–", found.staleness == null ? "not known" : "nats lost an event"),
      ),
      chartPanel(found, view),
      html(
        "div.columns.thirds",
        {},
        panel(
          "Incidents",
          null,
          found.incidents.slice(0, PAGE_SIZE).map((one) => incidentRow(one, view)),
          !found.incidents.length && (status.open_incidents == null ? empty(...NOT_WATCHED) : empty("None lately")),
        ),
        panel("Forecast as of now", null, fieldList(Object.entries(forecast).filter(([name]) => !NOT_FORECASTS.includes(name)))),
        panel("Model", null, found.model ? fieldList(parametersOf(found.model)) : empty("No model", "It has not learnt one yet, or its rows are bins.")),
      ),
    ];
  },
};

function chartPanel({ history, incidents }, { clock, pointer }) {
  return panel(
    history.horizon ? `Counts over ${clock.length(history.horizon)}` : "Counts",
    html("div.legend", {}, html("span.came", {}, "came"), html("span.due", {}, "forecast"), html("span.within", {}, "90% band")),
    history.start.length
      ? chart(history, clock, incidents, pointer)
      : empty("No forecast yet", "The chart begins with the first one."),
  );
}

/** A model's parameters as pairs of a dotted name and a value. */
function parametersOf(part, prefix = "") {
  return Object.entries(part).flatMap(([name, value]) => {
    if (name === "format") return [];
    const isNested = value && typeof value === "object" && !(Array.isArray(value) && value.flat(3).every((one) => typeof one !== "object"));
    return isNested ? parametersOf(value, `${prefix}${name}.`) : [[prefix + name, value]];
  });
}

function fieldList(pairs) {
  const written = (value) => {
    if (!Array.isArray(value)) return typeof value === "number" ? number(value) : String(value);
    const all = value.flat(3);
    return all.slice(0, 6).map(written).join(", ") + (all.length > 6 ? ` and ${all.length - 6} more` : "");
  };
  const known = pairs.filter(([, value]) => value != null && value.length !== 0);
  if (!known.length) return empty("No forecast yet", "The key needs some more events.");
  return html("dl", {}, known.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, written(value)))));
}

export const PAGES = new Map([["/", overview], ["/keys", keys], ["/incidents", incidents], ["/key", key]]);
