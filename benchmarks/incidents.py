"""The monitor: its cost, its false incidents, and how soon it catches planted and labelled ones.

``python benchmarks/incidents.py speed budget`` runs only those parts.
"""

import asyncio
import json
import sys
import time

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

from harness import DATA, hawkes, table, verdict

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0
ROUNDS = 10  # Each plants twenty incidents of each kind.
ANY_MODEL = hawkes(1.0, [0.5], [2.0])  # Incidents do not depend on it.


def batch_of(keys):
    """Each key's times, in seconds since 1970, as one batch."""
    names = np.repeat([str(key) for key in keys], [len(times) for times in keys.values()])
    rows = pl.DataFrame({"time": np.concatenate(list(keys.values())), "key": names}).sort("time")
    return Decoder("feed", "row", key="key", time_unit="s").rows(rows)


def openings(batch, false_alarms, model=ANY_MODEL, **options):
    processor = Processor(model, emit="seq", false_alarms=false_alarms, **options)
    lines = [records.incidents for records in [*processor.process(batch), *processor.finish()]]
    lines = pl.concat(
        [frame for frame in lines if frame is not None] or [processor.open_incidents()]
    )
    return lines.filter(status="open").unique("id", keep="first", maintain_order=True)


def simulated(kind, a_day, days, seed):
    if kind == "daily cycle":
        shape = 1 + 0.9 * np.sin(np.arange(48) * np.pi / 24)
        rate = sh.PeriodicRate(period=DAY, rates=shape * a_day / DAY)
        model = sh.Model(immigration=sh.Poisson(rate=rate))
    elif kind == "Poisson":
        model = sh.Model(immigration=sh.Poisson(rate=a_day / DAY))
    else:
        model = hawkes(0.2 * a_day / DAY, [0.8], [a_day / DAY * (3, 1 / 3)[seed % 2]])
    return 1.7e9 + np.asarray(sh.simulate(model, end=days * DAY, seed=seed))


def processor_seconds(job):
    began = time.process_time()
    job()
    return time.process_time() - began


def speed():
    rows = []
    for keys, a_day in [(1, 30_000), (100, 300), (5000, 10)]:
        batch = batch_of({key: simulated("Poisson", a_day, 20, key) for key in range(keys)})
        frame = pl.DataFrame({"time": batch.written, "key": batch.keys})
        for name, model in [("frozen", ANY_MODEL), ("learning", None)][: 1 + (keys < 1000)]:

            def run(false_alarms, frame=frame, model=model):
                options = {"key": "key", "time_unit": "s", "false_alarms": false_alarms}
                asyncio.run(sh.Pipeline(frame, model, **options).run("/dev/null", format="jsonl"))

            rounds = [
                [processor_seconds(lambda b=budget: run(b)) for budget in (None, "1/30d")]
                for _ in range(3)
            ]
            without, watched = np.min(rounds, axis=0) / len(frame) * 1e9
            figures = f"{without:,.0f}", f"{watched:,.0f}", f"{without / watched:.2f}x"
            job = f"{keys:,} at {a_day:,} a day, {name}"
            rows.append([job, *figures, verdict(watched <= 2 * without)])
    header = ["keys", "ns an event", "with incidents", "speed", "at least 0.5x"]
    table("Processor time of a run into JSON Lines", header, rows)


def quiet(keys=100_000):
    """Settled keys through a day without events, told of it ten times a second as a run does."""
    random = np.random.default_rng(0)
    times = 1.7e9 + np.sort(random.uniform(0, 3 * DAY, (keys, 4)))
    processor = Processor(ANY_MODEL, emit="seq", false_alarms="1/30d", live=True)
    list(processor.process(batch_of(dict(enumerate(times)))))

    def wait(silences):
        for silence in silences:
            list(processor.advance(silence))

    work = processor_seconds(lambda: wait(np.arange(0, DAY, 60.0))) / DAY
    pulses = processor_seconds(lambda: wait(DAY + np.arange(0, 60, 0.1))) / 60
    row = [f"{keys:,}", f"{work + pulses:.4f}", verdict(work + pulses < 0.1)]
    table("Quiet keys", ["keys", "share of a core", "under 0.1"], [row])


def budget():
    rows = []
    for between, days, keys, a_day in [(30, 180, 40, 30), (30, 180, 30, 300), (7, 60, 30, 300)]:
        row = [f"1/{between}d", f"{keys} keys, {days} days, {a_day} events a day"]
        for kind in ("Poisson", "excited", "daily cycle"):
            batch = batch_of({key: simulated(kind, a_day, days, key) for key in range(keys)})
            found = openings(batch, f"1/{between}d").drop_nulls("key")
            ratio = len(found) / (keys * (days - 2) / between)
            row.append(f"{ratio:.2f}" + ("" if 0.5 <= ratio <= 1.5 else " MISSED"))
        rows.append(row)
    header = ["budget", "simulated feed", "Poisson", "branching ratio 0.8", "daily cycle"]
    table("False incidents over the budget", header, rows)


def seconds_of(date):
    return float(np.datetime64(date, "s").astype(int))


def stations():
    """Twelve weeks of each station that has trips in the first six, the busiest first."""
    first = seconds_of("2016-05-02")
    trips = pl.read_csv(DATA / "bike_trips.csv", try_parse_dates=True)
    trips = trips.with_columns(pl.col("time").dt.epoch("s").cast(float))
    trips = trips.filter(pl.col("time").is_between(first, first + 12 * WEEK))
    early = trips.filter(pl.col("time") < first + 6 * WEEK)["station"].value_counts()
    names = early.sort("count", "station", descending=True)["station"]
    return {name: trips.filter(station=name)["time"].to_numpy() for name in names}, first + 6 * WEEK


def with_incident(times, kind, onset, random):
    """Events are taken out, or copied in from the weeks before."""
    since, chance = times - onset, random.random(len(times))
    if kind == "dies":
        return times[since < 0]
    if kind == "falls to a third":
        return times[(since < 0) | (3 * chance < 1)]
    if kind == "triples for 3 h":
        copies = np.r_[since + WEEK, since + 2 * WEEK]
        return np.sort(np.r_[times, onset + copies[(copies >= 0) & (copies < 3 * HOUR)]])
    share = since / WEEK + 3
    return np.sort(np.r_[times, times[(chance < share) & (share < 1)] + 3 * WEEK])


def planted():
    keys, settled = stations()
    found = openings(batch_of(keys), "1/30d").filter(pl.col("time") >= settled)
    print(f"\nNothing planted: {found['key'].count()} incidents in {len(keys)} stations' six weeks")
    days = [day for day in range(1, 33) if day % 7 < 5 and day not in (18, 21)]  # No 4 July.
    random, rows = np.random.default_rng(0), []
    hours = {"dies": 72, "falls to a third": 72, "triples for 3 h": 4, "creeps to double": 168}
    for kind, within in hours.items():
        is_surge, delays = kind.startswith(("triples", "creeps")), []
        for hour in [7, 17] * ROUNDS:
            times = settled + random.choice(days, 10, replace=False) * DAY + hour * HOUR
            onsets = dict(zip(keys, times, strict=False))
            changed = {
                key: with_incident(keys[key], kind, at, random) for key, at in onsets.items()
            }
            found = openings(batch_of(keys | changed), "1/30d")
            found = found.filter((pl.col("kind") == "surge") == is_surge)
            for key, onset in onsets.items():
                after = (found.filter(key=str(key))["time"].to_numpy() - onset) / HOUR
                delays += after[(after > 0) & (after <= within)][:1].tolist()
        rows.append([kind, f"{len(delays) / (20 * ROUNDS):.0%}", f"{np.median(delays):.1f}"])
    table("Planted in the ten busiest stations", ["incident", "caught", "median hours"], rows)

    rows = []
    for hour in (8, 10, 12, 14, 17, 19):
        delays, pages = [], []
        for onset in settled + np.array(days[::3]) * DAY + hour * HOUR:
            out = {
                key: times[np.abs(times - onset - HOUR / 2) > HOUR / 2]
                for key, times in keys.items()
            }
            found = openings(batch_of(out), "1/30d").filter(pl.col("part_of").is_null())
            found = found.filter(pl.col("time").is_between(onset, onset + 2 * HOUR))
            delays.append(found.filter(pl.col("key").is_null())["time"].min() or np.inf)
            delays[-1], pages = (delays[-1] - onset) / 60, [*pages, len(found)]
        figures = np.median(delays), max(delays), pages.count(1)
        rows.append([f"{hour}:00", *(f"{figure:.0f}" for figure in figures)])
    header = ["from", "median minutes", "longest", f"days of {len(pages)} with just one page"]
    table("All stations out for an hour", header, rows)


def nab_points(hits, windows):
    """Lavin and Ahmad's standard profile, for detections and labelled windows as row numbers."""

    def sigmoid(place):
        return -np.tanh(2.5 * place) if place <= 3 else -1.0

    points, false = 0.0, [hit for hit in hits if not any(a <= hit <= b for a, b in windows)]
    for first, last in windows:
        inside = [hit for hit in hits if first <= hit <= last]
        points += (
            sigmoid((inside[0] - last - 1) / (last - first + 1)) / sigmoid(-1) if inside else -1
        )
    for hit in false:
        places = [(hit - last) / (last - first) for first, last in windows if last < hit]
        points += 0.11 * sigmoid(places[-1] if places else np.inf)
    return points, len(false)


def labelled():
    totals = np.zeros(3)
    for name, spans in json.loads((DATA / "nab/windows.json").read_text()).items():
        rows = pl.read_csv(DATA / "nab" / name, try_parse_dates=True)
        batch = Decoder(name, "row", time="timestamp", mark="value").rows(rows)
        times = rows["timestamp"].to_numpy()
        hits = times.searchsorted(openings(batch, "1/7d", None, count="value")["time"].to_numpy())
        ends = np.array(spans, "datetime64[us]")
        windows = np.c_[times.searchsorted(ends[:, 0]), times.searchsorted(ends[:, 1], "right") - 1]
        scored = hits[hits >= min(0.15 * len(times), 750)]
        totals += [*nab_points(scored.tolist(), windows.tolist()), len(windows)]
    points, false, windows = totals
    row = [f"{50 * (1 + points / windows):.1f}", f"{false:.0f}"]
    table("NAB's count series, at 1/7d", ["standard score", "false positives"], [row])


if __name__ == "__main__":
    for part in [speed, quiet, budget, *[planted, labelled] * (DATA / "nab").is_dir()]:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
