// What several pages show: panels, incidents and tables of keys.

import { sparkline } from "./charts.js";
import { html } from "./dom.js";
import { address, counted, instant, linkTo, nameOf, number, signed } from "./words.js";

// A healthy key is seldom further from normal than the first, and a bar is full at the second.
const NOTABLE = 3, FULL_BAR = 8;
const ENDINGS = { recovered: "Recovered", "new-normal": "Became the new normal", expired: "Its key expired" };

export function panel(title, aside, ...content) {
  return html("section.panel", { "aria-label": title }, html("div.top", {}, html("h2", {}, title), aside), content);
}

export function empty(title, text) {
  return html("div.empty", {}, html("b", {}, title), text && html("p", {}, text));
}

export function tile(label, value, note, ...more) {
  return html("div.tile", {}, html("span.label", {}, label), html("b", {}, value), html("span.note", {}, note), more);
}

export function badge(kind, isClosed = false) {
  return html(`span.badge.${isClosed ? "closed" : kind}`, {}, kind);
}

/** An incident without a key is the whole fleet's, if the feed has several keys. */
export function isOfFleet(incident, status) {
  return incident.key == null && status.keys > Math.max(status.partitions?.length ?? 0, 1);
}

export function incidentRow(incident, { status, clock }, ...more) {
  const isClosed = incident.status === "closed", ofFleet = isOfFleet(incident, status);
  const lasted = clock.length((isClosed ? instant(incident.time) : clock.now) - instant(incident.began));
  return html(
    `article.incident.${isClosed ? "closed" : "open"}.${incident.kind}`,
    {},
    html(
      "div.heading",
      {},
      badge(incident.kind, isClosed),
      ofFleet ? html("b.name", {}, "The whole fleet") : html("a.name", { href: linkTo(incident) }, nameOf(incident.key)),
      html("span.age", { title: `Began ${clock.full(incident.began)}` }, isClosed ? clock.ago(incident.time) : `for ${lasted}`),
    ),
    html(
      "p",
      {},
      isClosed && `${ENDINGS[incident.reason] ?? "Closed"} after ${lasted}. `,
      html("b", {}, number(incident.observed)),
      ` ${incident.observed === 1 ? "event" : "events"} where ${number(incident.expected)} were due. `,
      !isClosed && incident.rarity > 0 && `${clock.rarity(incident.rarity)}. `,
      incident.part_of && "Part of the fleet's incident.",
    ),
    more,
  );
}

export function deviationBar(deviation) {
  const side = deviation < 0 ? "below" : "above", size = Math.abs(deviation ?? 0);
  return html(
    `div.deviation.${side}.${size >= NOTABLE ? "notable" : ""}`,
    {},
    html("div.track", {}, html("i", { style: `width: ${50 * Math.min(size / FULL_BAR, 1)}%` })),
    html("span", {}, signed(deviation)),
  );
}

/** With `sorting`, the table has more columns, and their headings are links that sort it. */
export function keyTable(rows, { status, clock }, sorting) {
  const heading = (classes, text, sort) => {
    if (!sorting || !sort) return html(`th.${classes}`, {}, text);
    const isSorted = sorting.sort === sort;
    const order = isSorted ? { asc: "desc", desc: "asc" }[sorting.order] : null;
    return html(
      `th.${classes}`,
      { "aria-sort": isSorted && `${sorting.order}ending` },
      html("a", { href: address("#/keys", { search: sorting.search, sort, order }) }, text),
    );
  };
  const headings = [
    heading("key", "Key", "key"),
    heading("recent", "Recent counts"),
    heading("figure.wide", "Came / due"),
    sorting && [heading("figure.wide", "Events", "seq"), heading("figure.wide", "Last event", "last_event")],
    sorting && heading("figure.wide", "Staleness", "staleness"),
    heading("figure.far", "Deviation", "deviation"),
  ];
  const cells = (row) => [
    html(
      "td.key",
      {},
      html(
        "div",
        {},
        html("a.name", { href: linkTo(row), title: row.key }, nameOf(row.key)),
        row.incident && badge(row.incident),
        sorting && status.all_partitions > 1 && html("span.note", {}, `partition ${row.partition}`),
      ),
    ),
    html("td.recent", {}, sparkline(row.history, clock)),
    html("td.figure.wide", {}, number(row.observed), html("span.note", {}, ` / ${number(row.expected)}`)),
    sorting && [number(row.seq), clock.ago(row.last_event), row.staleness?.toFixed(3) ?? "–"].map((text) => html("td.figure.wide", {}, text)),
    html("td.figure.far", {}, deviationBar(row.deviation)),
  ];
  return html(
    "table.keys",
    {},
    html("thead", {}, html("tr", {}, headings)),
    html("tbody", {}, rows.map((row) => html("tr", {}, cells(row)))),
  );
}

/** Links to the page before and the page after. `at` gives the address of an offset. */
export function pager(offset, size, total, noun, at) {
  if (total <= size && !offset) return html("span.note", {}, counted(total, noun));
  const link = (text, to, isThere) => html("a.button", { href: isThere && at(to), "aria-disabled": !isThere && "true" }, text);
  return html(
    "span.pager",
    {},
    html("span.note", {}, `${number(Math.min(offset + 1, total))}–${number(Math.min(offset + size, total))} of ${total.toLocaleString("en")}`),
    link("Previous", Math.max(offset - size, 0), offset > 0),
    link("Next", offset + size, offset + size < total),
  );
}
