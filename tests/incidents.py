"""Simulated feeds with planted incidents, and a processor that watches them."""

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0
MONDAY = 1_704_067_200.0  # 1 January 2024
STEADY = sh.Model(immigration=sh.Poisson(rate=1.0))
RARELY = "1/3000d"  # So a test of a few weeks meets no false incident.


def poisson(seed, a_day, start, end):
    """Seconds since `MONDAY`, between two days."""
    random = np.random.default_rng(seed)
    return np.sort(random.uniform(start, end, random.poisson(a_day * (end - start)))) * DAY


def daily(seed, a_day, start, end):
    """Nineteen times as busy at noon as at midnight."""
    times = poisson(seed, 2 * a_day, start, end)
    chance = (1 - 0.9 * np.cos(2 * np.pi * times / DAY)) / 2
    return times[np.random.default_rng([1, seed]).random(len(times)) < chance]


def without(times, start, end):
    return times[(times < start * DAY) | (times >= end * DAY)]


def dated(seconds):
    return pl.Series(((np.asarray(seconds) + MONDAY) * 1e6).astype(np.int64)).cast(
        pl.Datetime("us")
    )


def feed(**keys):
    """Each key's times, or several arrays of them, as one frame in order."""
    parts = [
        pl.DataFrame({"time": dated(np.hstack(times)), "key": key}) for key, times in keys.items()
    ]
    return pl.concat(parts).sort("time", "key")


def watcher(model=STEADY, false_alarms=RARELY, **options):
    return Processor(model, emit="seq", false_alarms=false_alarms, **options)


def batch_of(rows):
    read = {"key": "key" if "key" in rows else None, "mark": "n" if "n" in rows else None}
    return Decoder("feed", "row", time="time", **read).rows(rows)


def lines_of(*outputs):
    return [
        line
        for output in outputs
        for records in output
        if records.incidents is not None
        for line in records.incidents.to_dicts()
    ]


def watch(rows, model=STEADY, **options):
    if "n" in rows:
        model, options = None, options | {"count": "n"}
    processor = watcher(model, **options)
    return lines_of(processor.process(batch_of(rows)), processor.finish())


def story(lines):
    return [(line["key"], line["kind"], line["reason"] or line["status"]) for line in lines]


def pages(lines):
    return [line for line in lines if line["status"] == "open" and line["part_of"] is None]


def day_of(line, field="time"):
    return (pl.Series([line[field]]).dt.epoch("us")[0] / 1e6 - MONDAY) / DAY
