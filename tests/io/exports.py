"""Simulated exports: known times, written in a random combination of the forms that people have."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import zipfile
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

DAYS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y/%m/%d", "%y-%m-%d"]
DAYS += ["%Y%m%d", "%d-%b-%Y", "%b %d, %Y", "%Y.%m.%d"]
LOGS = [
    "{t:%Y-%m-%d %H:%M:%S}{comma} INFO [pool-{n}] sent {n}, of 40",
    "WARNING:{t:%Y-%m-%d %H:%M:%S}{comma}:root:disk {n} is full",
    "{t:%b} {t.day:2} {t:%H:%M:%S}{point} gate cron[{n}]: time is up",
    '192.0.2.{n} - - [{t:%d/%b/%Y:%H:%M:%S}{point} +0000] "GET /a?b=1,2 HTTP/1.1" 200 {n}',
    "[{t:%a %b %d %H:%M:%S}{point} {t:%Y}] [core:error] [pid {n}] no such file",
    "{t:%Y/%m/%d %H:%M:%S}{point} [error] {n}#0: open() failed",
    "level=info ts={t:%Y-%m-%dT%H:%M:%S}{point}Z msg=done n={n}",
    "{t:%y/%m/%d %H:%M:%S}{point} INFO Executor: finished task {n}",
]


@dataclass
class Export:
    """The columns of one time: each with its name, and a call that writes its part."""

    rng: random.Random
    times: list[datetime]
    fine: bool
    columns: list = field(default_factory=list)
    options: dict = field(default_factory=dict)

    def add(self, names, write):
        write = (lambda t, form=write: t.strftime(form)) if isinstance(write, str) else write
        self.columns.append((self.rng.choice(names.split("|")), write))

    def point(self, t):
        return f".{t.microsecond // 1000:03}" * self.fine

    def fraction(self):
        """What follows the seconds, and a call that adds a column for it if it has its own."""
        if self.fine and self.rng.random() < 0.4:
            unit, size = self.rng.choice([("ms|millis|msec", 1000), ("usec|microseconds", 1)])
            return (lambda t: ""), lambda: self.add(unit, lambda t: t.microsecond // size)
        return self.point, lambda: None

    def day(self):
        match self.rng.randrange(5):
            case 0:
                self.add("Year|yr|YYYY", lambda t: t.year)
                self.add("Month|mo", self.rng.choice([lambda t: t.month, "%m", "%b"]))
                self.add("Day|dy", lambda t: t.day)
            case 1:
                self.add("Date|day", lambda t: (t - datetime(1899, 12, 30)).days)
            case 2:
                self.add("year", "%Y")
                self.add("doy|day_of_year", "%j")
            case _:
                self.add("Date|trade_date|Datum", self.rng.choice([*DAYS, "%Y-%m-%d 00:00:00"]))

    def clock(self, before=lambda t: "", names="Time|local_time"):
        point, more = self.fraction()
        match self.rng.randrange(4):
            case 0:
                self.add(names, lambda t: f"{before(t)}{t:%I:%M:%S}{point(t)} {t:%p}")
                more()
            case 1:
                self.add(names, lambda t: f"{before(t)}{t:%I:%M:%S}{point(t)}")
                more()
                self.add("AM/PM|period", "%p")
            case _:
                self.add(names, lambda t: f"{before(t)}{t:%H:%M:%S}{point(t)}")
                more()

    def stamp(self):
        form = self.rng.choice(DAYS)
        self.clock(lambda t: t.strftime(form) + " ", "timestamp|Date Time|created")

    def day_and_clock(self):
        self.day()
        self.clock()

    def day_and_parts(self):
        self.day()
        point, more = self.fraction()
        self.add("hour|HH|hr", lambda t: t.hour)
        self.add("minute|min", lambda t: t.minute)
        self.add("second|sec", lambda t: f"{t.second}{point(t)}")
        more()

    def day_and_number(self):
        self.add("date", self.rng.choice(["%Y%m%d", "%Y-%m-%d"]))
        if self.rng.random() < 0.5:
            self.compact()
        else:
            seconds = lambda t: f"{t.hour * 3600 + t.minute * 60 + t.second}{self.point(t)}"  # noqa: E731
            self.add("seconds|time|time_s", seconds)

    def compact(self):
        pad = self.rng.choice([str, int])
        self.add("time", lambda t: pad(f"{t:%H%M%S}{self.point(t)[1:]}"))

    def epoch(self):
        point, more = self.fraction()
        self.add("time|ts|epoch", lambda t: f"{int(t.replace(tzinfo=UTC).timestamp())}{point(t)}")
        more()

    def changing_epoch(self):
        change, (first, then) = self.rng.choice(self.times), self.rng.sample([1, 1000, 10**6], 2)
        millis = lambda t: (t - datetime(1970, 1, 1)) // timedelta(milliseconds=1)  # noqa: E731
        self.add("timestamp", lambda t: millis(t) * (first if t < change else then))

    def zoned(self):
        zone = ZoneInfo(self.rng.choice(["America/New_York", "Europe/Berlin", "Australia/Sydney"]))
        local = lambda t: t.replace(tzinfo=UTC).astimezone(zone)  # noqa: E731
        self.add("time", lambda t: f"{local(t):%Y-%m-%d %H:%M:%S}{self.point(t)}")
        hours = lambda t: local(t).utcoffset() / timedelta(hours=1)  # noqa: E731
        if write := self.rng.choice(
            [None, hours, lambda t: f"{local(t):%z}", lambda t: f"{local(t):%Z}"]
        ):
            self.add("utc_offset|tz", write)
        else:
            self.options["time_zone"] = zone.key

    def named(self):
        self.add("time", self.rng.choice([
            lambda t: f"{t:%a %b} {t.day:2} {t:%H:%M:%S}{self.point(t)} {t.year}",
            lambda t: f"{t:%Y.%m.%dD%H:%M:%S.%f}000",
            lambda t: f"{t:%a %b %d %H:%M:%S}{self.point(t)} UTC {t.year}",
        ]))  # fmt: skip


KINDS = ["stamp", "day_and_clock", "day_and_parts", "day_and_number", "epoch", "changing_epoch"]
KINDS += ["zoned", "named", "clock", "compact", "log"]


def simulated_times(rng, kind, fine):
    starts = ["2023-11-05 04:00", "2023-10-28 23:00", "2023-12-31 22:00", "2024-03-13 20:05"]
    starts += ["2021-06-08 09:30", "2019-04-06 14:00", "2022-08-21 11:59"]
    time, count = datetime.fromisoformat(rng.choice(starts)), rng.choice([30, 60, 200])
    scale = rng.choice([2, 60, 300] + [5000, 200_000] * (kind not in ("clock", "compact")))
    times = []
    for _ in range(count):
        gap = rng.expovariate(1 / scale)
        time += timedelta(milliseconds=int(gap * 1000) + 1 if fine else int(gap) * 1000 + 1000)
        times.append(time)
    return times


def table(rng, export, folder):
    """Write the columns amid others, and give the path."""
    columns, size = export.columns, rng.randrange(5, 900)
    counts = {t: row for row, t in enumerate(export.times)}
    others = [
        ("n", counts.get),
        ("size", lambda t: rng.randint(1, size)),
        ("note", lambda t: "a b"),
    ]
    others += [("price", lambda t: round(rng.uniform(90, 110), 2))]
    rng.shuffle(others)
    columns = others[: rng.randrange(2)] + columns + others[2 : rng.randrange(2, 5)]
    names = [name for name, _ in columns]
    rows = [[write(t) for _, write in columns] for t in export.times][:: rng.choice([1, 1, 1, -1])]
    container = rng.choice(
        ["csv", "csv", "bare", "joined", "folder", "zip", "json", "lines", "xlsx"]
    )
    container = "csv" if container == "bare" and len(export.columns) > 1 else container
    delimiter = rng.choice(",,;\t|")

    def text(rows):
        out = io.StringIO()
        csv.writer(out, delimiter=delimiter).writerows(rows)
        return out.getvalue()

    path, records = folder / "export", [dict(zip(names, row, strict=True)) for row in rows]
    halves = {
        "part-9.csv": text([names, *rows[:11]]),
        "part-10.csv": text([names] * rng.randrange(2) + rows[11:]),
    }
    if container == "folder":
        path.mkdir()
        for name, half in halves.items():
            (path / name).write_text(half)
    elif container == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in sorted(halves):
                archive.writestr(name, halves[name])
    elif container == "xlsx":
        from openpyxl import Workbook

        book = Workbook()
        for row in [names, *rows]:
            book.active.append([str(cell) if len(str(cell)) > 15 else cell for cell in row])
        book.save(path)
    else:
        content = {
            "csv": text([names, *rows]),
            "bare": text(rows),
            "joined": "".join(halves.values()),
            "json": json.dumps(
                rng.choice([records, {"data": records}]), indent=rng.choice([None, 1])
            ),
            "lines": "".join(
                json.dumps({"data": records[i : i + 7]}) + "\n" for i in range(0, len(rows), 7)
            ),
        }[container]
        path.write_bytes(
            rng.choice([bytes, bytes, gzip.compress, bz2.compress, lzma.compress])(content.encode())
        )
    return path


def export(seed, folder):
    """A file's path, the options that its owner would pass, and its events' seconds."""
    rng = random.Random(seed)
    kind, fine = KINDS[seed % len(KINDS)], rng.random() < 0.5
    export = Export(rng, simulated_times(rng, kind, fine), fine)
    if kind == "log":
        form, path = rng.choice(LOGS), folder / rng.choice(["app.log", "messages"])
        trace = ["", "", "", "\nTraceback (most recent call last):\n  File a.py, line 3, in run"]
        lines = (
            form.format(t=t, n=n, point=export.point(t), comma=export.point(t).replace(".", ","))
            for n, t in enumerate(export.times)
        )
        path.write_text("".join(f"{line}{rng.choice(trace)}\n" for line in lines))
    else:
        getattr(export, kind)()
        path = table(rng, export, folder)
    return path, export.options, [(t - export.times[0]).total_seconds() for t in export.times]
