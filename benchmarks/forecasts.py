"""Held-out forecasts of real events, with one set of defaults, and what the correction costs.

Name any of ``published``, ``feeds`` and ``simulated`` to run only those.
"""

import logging
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from streaming import python

import streamhawkes as sh

from harness import DATA, hawkes, race, table, verdict

# The file, how to read it, its clock's tick in the events' unit, and the gain that is required.
FEEDS = {
    "LOBSTER trades": ("lobster_goog.csv", {"time": 1, "where": {2: [4, 5]}}, 1e-9, 3.21),
    "Binance trades": ("binance_trades.csv", {"time": "timestamp"}, 1e-3, 0.525),
    "European earthquakes": ("usgs_europe.csv", {}, 1e-2, 1.56),
    "spikes": ("grasshopper_spikes.txt", {}, 100.0, 0.455),
}


def jittered(times, tick):
    """Each time moved to anywhere within its tick."""
    return np.sort(times + tick * np.random.default_rng(0).random(len(times)))


def present(name, file):
    if not (DATA / file).exists():
        print(f"skipped {name}: set STREAMHAWKES_DATA to the folder that holds {file}")
    return (DATA / file).exists()


def san_jacinto(jitter):
    """Fitted on 2008 to 2015, and scored on 2016 and 2017 given all the past, in days."""
    frame = pl.read_csv(DATA / "san_jacinto.csv", try_parse_dates=True)
    times = (frame["time"].to_numpy() - np.datetime64("2008-01-01")) / np.timedelta64(1, "D")
    times, marks = jittered(times, jitter * 1e-3 / 86400), frame["magnitude"].to_numpy()
    cut, end = np.searchsorted(times, [2922, 3653])
    model = sh.fit(times[:cut], marks=marks[:cut], order=5, correct=True).model
    states = sh.track(model.base), sh.track(model)
    return [state.update_many(times, marks=marks).log_score[cut:end].mean() for state in states]


def taxi(jitter):
    """Fitted on the training split, and scored on all but the first event of each test sequence."""

    def split(name):
        parts = pl.read_csv(DATA / f"taxi_{name}.csv").partition_by("sequence")
        times = [part["time"].to_numpy() for part in parts]
        rng = np.random.default_rng(0)
        times = [trips + jitter / 3600 * rng.random(len(trips)) for trips in times]
        return times, [part["type"].to_numpy() for part in parts]

    times, types = split("train")
    model = sh.fit(times, types=types, order=3, correct=True).model
    times, types = split("test")
    scored = sum(len(trips) - 1 for trips in times)
    return [
        sh.log_likelihood(candidate, times, types=types) / scored
        for candidate in (model.base, model)
    ]


def published():
    rows = []
    for name, file, protocol, required in (
        ("San Jacinto", "san_jacinto.csv", san_jacinto, 1.165),
        ("Taxi", "taxi_train.csv", taxi, 0.523),
    ):
        if present(name, file):
            (base, ours), moved = protocol(False), protocol(True)[1]
            figures = (f"{score:.3f}" for score in (base, ours, moved))
            rows.append([name, *figures, required, verdict(ours >= required)])
    header = ["set", "base", "corrected", "jittered", "required", ""]
    table("Held-out log-likelihood an event, frozen", header, rows)


def gains(times):
    """The fit, and its gains over Poisson: of its base, of itself, and of itself learning."""
    cut = int(0.6 * len(times))
    result, rate = sh.fit(times[:cut], "auto", budget=20), (cut - 1) / (times[cut - 1] - times[0])
    poisson = math.log(rate) - rate * np.diff(times)[cut - 1 :].mean()
    states = sh.track(result.model.base), sh.track(result.model), sh.OnlineEM(result.model)
    return result, [state.update_many(times).log_score[cut:].mean() - poisson for state in states]


def counts(model, times):
    """Over the last 40%, within ten mean gaps: counts over their means, and the share past q90."""
    cut = int(0.6 * len(times))
    horizon, state = 10 * (times[cut] - times[0]) / cut, sh.track(model)
    ends = np.linspace(cut, np.searchsorted(times, times[-1] - horizon), 300).astype(int)
    found = []
    for first, last in zip([0, *ends], ends, strict=False):
        state.update_many(times[first:last])
        came = np.searchsorted(times, times[last - 1] + horizon, "right") - last
        found.append((came, state.expected_count(horizon), state.count_quantile(horizon, 0.9)))
    came, means, limits = np.transpose(found)
    return [f"{came.sum() / means.sum():.2f}", f"{(came > limits).mean():.1%}"]


def feeds():
    rows, calibrations = [], []
    for name, (file, options, tick, required) in FEEDS.items():
        if present(name, file):
            times = sh.read_events(DATA / file, **options).times
            (result, found), moved = gains(times), gains(jittered(times, tick))[1][2]
            chosen = next(row.name for row in result.ranking if row.chosen)
            chosen += ", corrected" * (result.model.correction is not None)
            figures = (f"{score:.3f}" for score in (*found, moved))
            rows.append([name, chosen, *figures, required, verdict(found[2] >= required)])
            calibrations.append([name, *counts(result.model, times)])
    header = ["feed", "auto's choice", "base", "frozen", "online", "jittered", "required", ""]
    table("Nats an event over Poisson on the last 40%, fitted on the first 60%", header, rows)
    header = ["feed", "count over expected_count", "past count_q90"]
    table("The frozen model's counts within ten mean gaps", header, calibrations)


def simulated():
    truth, costs = hawkes(0.5, [0.4, 0.2], [2.0, 50.0]), []
    for seed in range(10):
        times = sh.simulate(truth, 24_000, seed=seed)
        model = sh.fit(times[:5000], order=2, correct=True).model
        states = sh.track(model.base), sh.track(model), sh.OnlineEM(model)
        base, *ours = (state.update_many(times).log_score[5000:].mean() for state in states)
        costs.append(base - np.array(ours))
    rows = [
        [f"nats an event, {name}; the worst of 10", f"{cost:.4f}", 0.002, verdict(cost <= 0.002)]
        for name, cost in zip(("frozen", "online"), np.max(costs, axis=0), strict=True)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder, jobs = Path(scratch), {}
        pl.DataFrame({"time": sh.simulate(truth, 2.4e6, seed=1)}).write_csv(folder / "in.csv")
        for name, variant in {"plain": model.base, "corrected": model}.items():
            variant.save(folder / name)
            files = folder / "in.csv", "--model", folder / name, "--to", folder / "out.jsonl"
            jobs[name] = python("-m", "streamhawkes", "run", *files)
        seconds = race(jobs, rounds=2)[0]
    ratio = seconds["plain"] / seconds["corrected"]
    rows.append(
        ["speed of `run`, 3 million events", f"{ratio:.2f}x", "0.33x", verdict(ratio >= 1 / 3)]
    )
    table("What the correction costs on simulated Hawkes events", ["", "found", "limit", ""], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (published, feeds, simulated):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
