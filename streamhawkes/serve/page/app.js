// The live page: it asks the API once a second, and draws the page that the address names.

import { html, show } from "./dom.js";
import { PAGES } from "./pages.js";
import { empty, panel } from "./parts.js";
import { address, clockOf, duration } from "./words.js";

const PAUSE_MS = 1000, HIDDEN_PAUSE_MS = 10000, PATIENCE_MS = 10000, TYPING_MS = 150;
/** For each state: its word, its colour, and the banner that says what it means. */
const STATES = {
  running: ["Live", "good"],
  waiting: ["Waiting", "idle"],
  starting: ["Starting", "idle"],
  locked: ["Locked", "idle"],
  busy: ["Busy", "warn", "The service is too busy to answer, so this is from a moment ago."],
  blocked: ["Blocked", "bad", "A sink is not taking records, so the feed is held up."],
  unreachable: ["No source", "bad", "The source cannot be read."],
  disconnected: ["Disconnected", "bad", "The service does not answer. Trying again."],
};

const element = (id) => document.getElementById(id);
const main = document.querySelector("main"), search = element("search");
let state = "starting", status = null, heardAt = null, pointer = null;
let drawPage = () => null;
let round = 0, timer;

class Refusal extends Error {
  constructor({ status, error }) {
    super(error);
    this.status = status;
  }
}

async function ask(path, query) {
  const token = sessionStorage.getItem("token");
  const answer = await fetch(address(`api/${path}`, query), {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!answer.ok) throw new Refusal(await answer.json());
  return answer.json();
}

function route() {
  const [path, query = ""] = location.hash.slice(1).split(/\?(.*)/s);
  return { page: PAGES.get(path) ?? PAGES.get("/"), query: Object.fromEntries(new URLSearchParams(query)) };
}

/** Ask, and give what is to change. */
async function load() {
  const { page, query } = route();
  let fresh = status;
  try {
    fresh = await ask("status");
    if (fresh.state === "starting") {
      return [fresh, "starting", () => notice("Starting", "The service is loading its code. The first start on a machine also compiles it.")];
    }
    const view = { status: fresh, clock: clockOf(fresh), query };
    const found = document.hidden && heardAt ? undefined : await page.load(ask, view);
    return [fresh, fresh.state, found === undefined ? drawPage : () => page.draw(found, { ...view, pointer })];
  } catch (error) {
    if (!(error instanceof Refusal)) return [status, "disconnected", drawPage];
    if (error.status === 401) return [null, "locked", tokenForm];
    if ([429, 503].includes(error.status)) return [fresh, "busy", drawPage];
    return [fresh, fresh?.state ?? "disconnected", () => notice(error.status === 404 ? "Not found" : "No answer", sentence(error.message))];
  }
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round, loaded = await load();
  if (mine !== round) return; // The address has changed meanwhile.
  [status, state, drawPage] = loaded;
  if (state !== "disconnected") heardAt = Date.now();
  timer = setTimeout(refresh, document.hidden ? HIDDEN_PAUSE_MS : PAUSE_MS);
  draw();
}

function draw() {
  const [word, colour, banner] = STATES[state], isCutOff = state === "disconnected";
  const open = isCutOff ? 0 : status?.open_incidents, { page } = route();
  document.title = `${isCutOff ? "Disconnected · " : open ? `(${open}) ` : ""}streamhawkes`;
  const icon = document.querySelector("link[rel=icon]"), file = open ? "icon-incident.svg" : "icon.svg";
  if (!isCutOff && icon.getAttribute("href") !== file) icon.href = file;
  show(element("state"), html(`span.pill.${colour}`, {}, word));
  const age = isCutOff && heardAt && ` What you see is ${duration(Math.ceil((Date.now() - heardAt) / 1000))} old.`;
  show(element("banner"), banner && html(`p.${colour}`, {}, banner, age));
  show(
    element("tabs"),
    [...PAGES].map(([path, other]) => other.tab && html("a", { href: `#${path}`, "aria-current": other === page && "page" }, other.tab)),
  );
  main.classList.toggle("old", isCutOff);
  show(main, drawPage());
}

function sentence(text) {
  return `${text[0].toUpperCase()}${text.slice(1)}.`;
}

function notice(title, text) {
  return html("section.panel.notice", {}, empty(title, text));
}

function tokenForm() {
  return html(
    "form.login",
    {},
    panel(
      "This service needs its token",
      null,
      html(
        "div.entry",
        {},
        html("input", { type: "password", name: "token", "aria-label": "Token", autocomplete: "off", required: true, pattern: "[!-~]+" }),
        html("button.button", {}, "Open"),
      ),
      html("p.note", {}, sessionStorage.getItem("token") ? "That token was refused." : "It is the run's --serve-token. Only this tab keeps it."),
    ),
  );
}

function onNewAddress() {
  search.value = route().query.search ?? "";
  pointer = null;
  scrollTo(0, 0);
  refresh();
}

function setTheme(theme) {
  if (theme) document.documentElement.dataset.theme = theme;
}

addEventListener("hashchange", onNewAddress);
document.addEventListener("visibilitychange", refresh);
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.closest("input")) {
    event.preventDefault();
    search.select();
  }
});
main.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", new FormData(event.target).get("token"));
  refresh();
});
for (const kind of ["pointermove", "pointerdown"]) {
  document.addEventListener(kind, (event) => {
    const box = event.target.closest?.(".plot")?.getBoundingClientRect();
    if (!box && pointer == null) return;
    pointer = box ? (event.clientX - box.left) / box.width : null;
    show(main, drawPage());
  });
}
search.addEventListener("input", () => {
  // A search is one step in the browser's history, however many letters it has.
  const move = route().query.search ? "replaceState" : "pushState";
  history[move](null, "", address("#/keys", { search: search.value || null }));
  clearTimeout(timer);
  round += 1;
  timer = setTimeout(refresh, TYPING_MS);
});
element("theme").addEventListener("click", () => {
  const preferred = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (document.documentElement.dataset.theme ?? preferred) === "dark" ? "light" : "dark";
  localStorage.setItem("theme", theme);
  setTheme(theme);
});

setTheme(localStorage.getItem("theme"));
onNewAddress();
