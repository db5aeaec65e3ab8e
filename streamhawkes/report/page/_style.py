"""The page's style sheet."""

CSS = """
:root {
  color-scheme: light dark;
  --page: #f5f6f8; --card: #fff; --ink: #1b212b; --soft: #59626f; --rule: #e0e3e8;
  --good: #17794f; --fair: #9a6400; --poor: #c0362c; --accent: #3b82d6;
}
@media screen and (prefers-color-scheme: dark) {
  :root {
    --page: #111419; --card: #1a1e25; --ink: #e5e8ed; --soft: #a0a8b4; --rule: #2d333d;
    --good: #52c795; --fair: #e6b04b; --poor: #f58278;
  }
}
* { box-sizing: border-box; }
body {
  margin: 0 auto; padding: 32px 20px; max-width: 1040px;
  background: var(--page); color: var(--ink); overflow-wrap: break-word;
  font: 15px/1.55 system-ui, -apple-system, "Segoe UI", Roboto, Helvetica, Arial, sans-serif;
}
h1 { margin: 0; font-size: 26px; line-height: 1.25; overflow-wrap: anywhere; }
h2 { margin: 34px 0 10px; font-size: 19px; }
h3 { margin: 0 0 6px; font-size: 15px; }
p { margin: 8px 0 0; }
.card > p:first-child { margin: 0; }
header { margin-bottom: 18px; }
header p, footer, figcaption, .soft, .more, .note, dt, dd small { color: var(--soft); }
footer { margin-top: 28px; }
footer, figcaption, .note { font-size: 13px; }
.card {
  margin: 0 0 12px; padding: 16px 18px; min-width: 0; break-inside: avoid;
  background: var(--card); border: 1px solid var(--rule); border-radius: 8px;
}
.good { --tone: var(--good); } .fair { --tone: var(--fair); } .poor { --tone: var(--poor); }
.good, .fair, .poor { border-left: 4px solid var(--tone); }
.good h2, .fair h2, .poor h2, .fair h3 { margin-top: 0; color: var(--tone); }
ul { margin: 0; padding-left: 20px; }
dl, .plots { display: grid; column-gap: 12px; margin: 0; }
dl { grid-template-columns: repeat(4, 1fr); }
dt, dd small { display: block; font-size: 13px; font-weight: 400; line-height: 1.4; }
dd { margin: 0; font-size: 26px; font-weight: 600; }
.plots { grid-template-columns: 1fr 1fr; }
.wide { grid-column: 1 / -1; }
.small { display: none; }
svg { display: block; width: 100%; height: auto; fill: var(--ink); stroke-linejoin: round; }
svg text { font-family: inherit !important; white-space: pre; }
figcaption { margin-top: 6px; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 14px; }
th, td { padding: 6px 10px; text-align: left; }
th { color: var(--soft); font-size: 13px; font-weight: 600; }
td { border-top: 1px solid var(--rule); }
th:first-child, td:first-child { padding-left: 0; }
.num { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
td.num { color: var(--ink); }
th.num { white-space: normal; }
code { font-size: 0.9em; white-space: nowrap; }
pre {
  margin: 8px 0 0; padding: 8px 10px; border-radius: 6px; background: var(--page);
  font: 13px/1.5 ui-monospace, Menlo, Consolas, monospace;
  white-space: pre-wrap; overflow-wrap: anywhere; user-select: all;
}
pre + h3 { margin-top: 16px; }
td small { color: var(--soft); }
.broken { color: var(--poor); font-weight: 600; }
td.name { font: 13px ui-monospace, Menlo, Consolas, monospace; max-width: 24em; }
.bars { width: 28%; }
.bar { display: block; height: 9px; border-radius: 2px; background: #8a919c80; }
.bar.chosen { background: var(--accent); }
.pill { margin-left: 8px; color: var(--accent); font-size: 13px; }
summary { padding: 6px 0; color: var(--accent); cursor: pointer; }
@media screen and (max-width: 760px) {
  body { padding: 18px 10px; }
  h1, dd { font-size: 22px; }
  .card { padding: 12px; }
  dl { grid-template-columns: 1fr 1fr; }
  .plots { grid-template-columns: 1fr; }
  .large, .more { display: none; }
  .small { display: block; }
  svg { max-width: 520px; margin: auto; }
  .roomy svg { min-width: 720px; }
  table, td.name { font-size: 12px; }
  th, td { padding: 6px 4px; }
  td.name { min-width: 6em; overflow-wrap: anywhere; }
}
"""
