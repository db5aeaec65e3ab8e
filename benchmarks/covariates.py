"""What covariates gain on real feeds, and what they cost on simulated ones.

    python benchmarks/covariates.py [book] [weather] [incidents] [speed]

Each real feed is fitted on the first 60% of its events, and scored on the rest.
"""

import asyncio
import logging
import sys
import tempfile
import time
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

from harness import DATA, hawkes, table, verdict

TRAIN = 0.6
WAYS = {
    "frozen": {},
    "learning": {"learn": "online", "forecast": "model"},
    "adaptive": {"learn": "online"},
}


def records(source, model, **options):
    async def collect():
        return [batch.frame async for batch in sh.Pipeline(source, model, **options).batches()]

    return pl.concat(frame for frame in asyncio.run(collect()) if len(frame))


def messages():
    """LOBSTER's messages with a rough spread: the last visible ask less the last bid, in cents."""
    names = ["time", "type", "order", "size", "price", "side"]
    rows = pl.read_csv(DATA / "lobster_goog.csv", has_header=False, new_columns=names)
    bid, ask = (
        pl.when(pl.col("side") == side, pl.col("type") != 5).then("price").forward_fill()
        for side in (1, -1)
    )
    spread = ((ask - bid) / 100).clip(lower_bound=1)
    return rows.select("time", "type", spread=spread)


def book():
    """Each second, a forecast of the next second's trades, by the fifth of the spread then."""
    rows, trades = messages(), {"where": {"type": [4, 5]}}
    times = sh.read_events(rows, **trades).times
    split, lines = times[int(TRAIN * len(times))], []
    for covariate in (None, "spread"):
        training = sh.read_events(
            rows.filter(pl.col("time") < split), **trades, covariate=covariate
        )
        model = sh.fit(training, order=3).model
        for way, options in WAYS.items():
            ticks = records(
                rows, model, **trades, **options, every=1, horizon=1, emit="expected_count"
            )
            ticks = ticks.filter(pl.col("time").is_between(split, times[-1] - 1))
            at = ticks["time"].to_numpy()
            came = np.searchsorted(times, at + 1, "right") - np.searchsorted(times, at, "right")
            spreads = rows["spread"].to_numpy()[np.searchsorted(rows["time"], at, "right") - 1]
            fifths = np.searchsorted(np.quantile(spreads, [0.2, 0.4, 0.6, 0.8]), spreads)
            due = ticks["expected_count"].to_numpy()
            totals = np.bincount(fifths, due)
            ratios = np.bincount(fifths, came) / totals
            errors = np.sqrt(np.bincount(fifths, (came - due) ** 2)) / totals
            met = verdict(np.abs(ratios - 1).max() <= 0.15) if covariate else ""
            shown = map("{:.2f} ± {:.2f}".format, ratios, errors)
            lines.append([covariate or "none", way, *shown, met])
    header = ["covariate", "forecast", "narrowest", "2", "3", "4", "widest", "within 15%"]
    table("LOBSTER: trades over their forecast", header, lines)


def hourly_deviance(run, forecast, split):
    ticks = run(forecast=forecast, every="1h", horizon="1h", emit="key,time,seq,expected_count")
    came = pl.col("seq").shift(-1).over("key") - pl.col("seq")
    ticks = ticks.with_columns(came=came).drop_nulls("came").filter(pl.col("time") >= split)
    came, due = ticks["came"].to_numpy(), ticks["expected_count"].to_numpy()
    return 2 * np.mean(came * np.log(np.maximum(came, 1) / due) - came + due)


def weather():
    """The held-out gain in log score, and in the Poisson deviance of each hour's count."""
    feeds = {
        "bikes": ("bike_trips.csv", "bike_weather.csv", {}),
        "flights": ("late_departures.csv", "airport_weather.csv", {"key": "origin"}),
    }
    lines = []
    for name, (events, known, reading) in feeds.items():
        rows = pl.read_csv(DATA / events, try_parse_dates=True).sort("time")
        split = rows["time"][int(TRAIN * len(rows))]
        zone = {"time_zone": "America/New_York"} if reading else {}
        figures = []
        for outside in ({}, {"covariates": DATA / known}):
            training = sh.read_events(rows.filter(pl.col("time") < split), **reading, **outside)
            result = sh.fit(training, period="day", **zone)
            run = partial(records, rows, result.model, **reading, **outside)
            scores = run(emit="time,log_score").filter(pl.col("time") >= split)["log_score"]
            deviances = [hourly_deviance(run, way, split) for way in ("model", "adaptive")]
            figures.append((scores.mean(), np.array(deviances)))
        (score, deviances), (new_score, new_deviances) = figures
        rain = "{:.2f} ({:.2f} to {:.2f})".format(
            result.parameters["effects[rain]"], *result.interval("effects[rain]")
        )
        gains = [f"{gain:.1%}" for gain in 1 - new_deviances / deviances]
        lines.append([name, rain, f"{new_score - score:.4f}", *gains])
    header = ["feed", "an inch of rain", "nats an event", "less deviance: model", "adaptive"]
    table("Weather", header, lines)


def incidents():
    """Those of all the bike stations. A wet day has over 0.3 inches of rain, or an inch of snow."""
    known = pl.read_csv(DATA / "bike_weather.csv", try_parse_dates=True)
    wet = known.filter((pl.col("rain") > 0.3) | (pl.col("snow") > 1))["time"].to_list()
    rows = pl.read_csv(DATA / "bike_trips.csv", try_parse_dates=True)
    training = sh.read_events(rows[: int(TRAIN * len(rows))], key="station", covariates=known)
    fleet, lines = sh.fit(training, per_key=True).models, []
    for models, options in ((None, {}), (fleet, {"covariates": known})):
        processor = Processor(models, false_alarms="1/30d", emit="seq", **options)
        batches = processor.process(Decoder("", "row", key="station").rows(rows))
        found = pl.concat(batch.incidents for batch in batches if batch.incidents is not None)
        days = found.unique("id", keep="first")["time"].dt.date()
        lines.append([bool(options), len(days), f"{days.is_in(wet).mean():.0%}"])
    title = f"Incidents, where {len(wet) / len(known):.0%} of the days are wet"
    table(title, ["weather", "incidents", "on wet days"], lines)


def simulated(events):
    """A model with five effects, its events, and a table that has about one row an event."""
    end, names = events // 2, [f"x{k}" for k in range(5)]
    noise = np.random.default_rng(0).standard_normal((5, events))
    known = pl.DataFrame(dict(zip(names, lfilter([0.2], [1, -0.98], noise).round(3), strict=True)))
    known = known.with_columns(time=np.arange(events) / 2)
    effects = tuple(sh.Effect(column=name, coefficient=0.3) for name in names)
    model = hawkes(1.12, [0.3], [2.0]).model_copy(update={"effects": effects})
    return model, sh.simulate(model, end, seed=0, covariates=known), known


def processor_seconds(job, rounds=3):
    """The least of some runs, after one that may compile."""
    spent = []
    for _ in range(1 + rounds):
        began = time.process_time()
        job()
        spent.append(time.process_time() - began)
    return min(spent[1:])


def speed():
    model, times, known = simulated(1_000_000)
    plain, names = model.model_copy(update={"effects": ()}), known.columns[:5]
    feed = pl.DataFrame({"time": times[:300_000]}).join_asof(known, on="time")
    batch = Decoder("", "row", covariate=names).rows(feed)

    def in_memory(model, **options):
        processor = Processor(model, **options)
        for first in range(0, len(batch), 65_536):
            deque(processor.process(batch.take(slice(first, first + 65_536))), 0)

    lines = []
    with tempfile.TemporaryDirectory() as folder:
        feed.write_csv(path := Path(folder) / "feed.csv")

        def from_file(model):
            asyncio.run(sh.Pipeline(path, model).run(Path(folder) / "records.jsonl"))

        jobs = {
            "run, from CSV to JSON lines": from_file,
            "the processor alone": in_memory,
            "the same, learning online": partial(in_memory, learn="online"),
        }
        for name, job in jobs.items():
            before, after = (processor_seconds(partial(job, each)) for each in (plain, model))
            each = [f"{seconds / len(feed) * 1e9:,.0f} ns" for seconds in (before, after)]
            lines.append([name, *each, f"{after / before:.2f}x", verdict(after <= 2 * before)])
    table("Processor time an event", ["job", "none", "five", "ratio", "at most 2x"], lines)
    sh.fit(times[:2000], covariates=known[:2000])
    began = time.process_time()
    sh.fit(times, covariates=known)
    print(
        f"\nA fit of {len(times):,} events and five covariates: {time.process_time() - began:.1f} s"
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for job in (book, weather, incidents, speed):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            job()
