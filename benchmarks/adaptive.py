"""What the adaptive forecast costs, and how it does after events, on volume and on a true model.

Name any of ``cost``, ``events``, ``volume`` and ``truth`` to run only those.
"""

import logging
import sys
import time
import tracemalloc

import numpy as np
import polars as pl
from scipy.signal import lfilter

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

from harness import DATA, hawkes, table, verdict

MODEL, LEVELS = hawkes(0.4, [0.3, 0.3], [2.0, 0.2]), np.array([0.1, 0.5, 0.9])
QUANTILES, MONDAY = "count_q10,count_q50,count_q90", 1_704_067_200
LOBSTER = {"time": 1, "time_unit": "s"}
FEEDS = {
    "LOBSTER messages": ("lobster_goog.csv", LOBSTER),
    "LOBSTER trades": ("lobster_goog.csv", LOBSTER | {"where": {2: [4, 5]}}),
    "Binance trades": ("binance_trades.csv", {"time": "timestamp"}),
    "European earthquakes": ("usgs_europe.csv", {}),
}


def present(file):
    if not (DATA / file).exists():
        print(f"skipped: set STREAMHAWKES_DATA to the folder that holds {file}")
    return (DATA / file).exists()


def batch_of(times, **columns):
    reading = {"key": "key"} if "key" in columns else {}
    decoder = Decoder("feed", "row", time="time", whole_rows="size" in columns, **reading)
    return decoder.rows(pl.DataFrame({"time": times, **columns}))


def records(batch, model, **options):
    return pl.concat(made.frame for made in Processor(model, **options).process(batch))


def came(times, moments, horizon, amounts=1.0):
    """The total within the horizon after each moment."""
    totals = np.r_[0, np.cumsum(amounts * np.ones(len(times)))]
    return np.subtract(*totals[np.searchsorted(times, [moments + horizon, moments], "right")])


def explained(outcomes, means):
    return 1 - np.mean((outcomes - means) ** 2) / np.var(outcomes)


def fleet(keys, events):
    """Dated events, of which each key has one in ten minutes."""
    rng = np.random.default_rng(0)
    times = MONDAY + np.sort(rng.uniform(0, 600 * events / keys, events))
    return batch_of(times, key=rng.integers(keys, size=events))


def cost():
    runs = {
        "one key, after events": (batch_of(sh.simulate(MODEL, 200_000, seed=1)), {"horizon": 10}),
        "200 keys with dates, after events": (fleet(200, 100_000), {"horizon": 3600}),
        "the same, on ticks": (fleet(200, 50_000), {"horizon": 3600, "every": 3600}),
    }
    rows = []
    for name, (batch, options) in runs.items():
        seconds = {"adaptive": [], "model": []}
        for forecast in list(seconds) * 3:
            began = time.process_time()
            records(batch, None, forecast=forecast, **options)
            seconds[forecast].append(time.process_time() - began)
        ratio = min(seconds["model"]) / min(seconds["adaptive"])
        rows.append([f"speed, {name}", f"{ratio:.2f}x", "at least 0.5x", verdict(ratio >= 0.5)])
    batch, sizes = fleet(2000, 20_000), {}
    for forecast, horizons in [("model", 60), ("adaptive", 60), ("adaptive", (60, 600, 3600))]:
        processor = Processor(MODEL, forecast=forecast, horizon=horizons)
        list(Processor(MODEL, forecast=forecast, horizon=horizons).process(batch))
        tracemalloc.start()
        list(processor.process(batch))
        sizes[forecast, np.size(horizons)] = tracemalloc.get_traced_memory()[0] / 2000 / 1e3
        tracemalloc.stop()
    for count in (1, 3):
        more = (sizes["adaptive", count] - sizes["model", 1]) / count
        name = f"a key's memory for each horizon, of {count}"
        rows.append([name, f"{more:.1f} KB more", "at most 6 KB", verdict(more <= 6)])
    table("Beside the model's own counts", ["", "adaptive", "target", "verdict"], rows)


def events():
    """Ten mean gaps ahead, on the last 40% of the events."""
    rows = []
    for name, (file, reading) in FEEDS.items():
        if not present(file):
            continue
        times = sh.read_events(DATA / file, **reading).times
        horizon, split = 10 * np.diff(times).mean(), int(0.6 * len(times))
        scores = sh.backtest(DATA / file, horizon=horizon, **reading).horizons[0].scores
        ours = scores["adaptive"]
        figures = ours.beside(scores["moving average"]), ours.over_q90, ours.over_q99
        scored = slice(split, np.searchsorted(times, times[-1] - horizon))
        outcomes, losses = came(times, times[scored], horizon), []
        for correct in (True, False):
            model = sh.fit(times[:split], order=3, correct=correct).model
            made = records(batch_of(times), model, learn="online", horizon=horizon, emit=QUANTILES)
            losses.append(pinball(np.log1p(outcomes), np.log1p(made[scored, -3:].to_numpy())))
        shown = [f"{value:.1%} ±{margin:.1%}" for value, _, margin in figures]
        met = verdict(figures[0].value <= 0 and not ours.broken_bounds)
        rows.append([name, *shown, met, f"{losses[0] / losses[1] - 1:+.1%}"])
    header = ["feed", "loss beside a moving average", "over q90", "over q99", "verdict"]
    table("After each event", [*header, "loss with a correction, beside none"], rows)


def pinball(outcomes, quantiles):
    errors = outcomes[:, None] - quantiles
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


def volume():
    """LOBSTER's traded shares, on a clock. The average has its best half-life in training."""
    if not present("lobster_goog.csv"):
        return
    messages = pl.read_csv(DATA / "lobster_goog.csv", has_header=False)
    trades = messages.filter(messages[:, 1].is_in([4, 5]))
    times, sizes, rows = trades[:, 0].to_numpy(), trades[:, 3].to_numpy(), []
    for horizon in (10, 30, 60):
        made = records(
            batch_of(times, size=sizes), None, every=horizon, horizon=horizon, sum="size"
        )
        made = made[:-1].select("time", "expected_sum", "sum_q90").fill_null(0)
        ticks, means, bounds = made.to_numpy().T
        outcomes, split = came(times, ticks, horizon, sizes), int(0.6 * len(ticks))
        averages = [
            lfilter([0, 1], [1, -keep], outcomes) / lfilter([1], [1, -keep], np.ones(len(ticks)))
            for keep in 0.5 ** (2.0 ** -np.arange(-1, 9))
        ]
        average = min(averages, key=lambda guesses: np.var((outcomes - guesses)[20:split]))
        ours, theirs = (explained(outcomes[split:], mean[split:]) for mean in (means, average))
        over, error = (outcomes > bounds)[split:].mean(), (0.09 / (len(ticks) - split)) ** 0.5
        met = verdict(ours > theirs and over <= 0.1 + 2 * error)
        rows.append([f"{horizon} s", f"{ours:.3f}", f"{theirs:.3f}", f"{over:.1%}", met])
    table("Volume", ["horizon", "our R²", "a moving average's", "over sum_q90", "verdict"], rows)


def truth():
    """Simulated events, and horizons 200 to 500 of each of five runs."""
    rows = []
    for horizon, every in [(1, None), (10, None), (10, 10), (100, 100)]:
        losses = dict.fromkeys(["adaptive", "model"], 0.0)
        for seed in range(5):
            times = np.array(sh.simulate(MODEL, 501 * horizon, seed=seed))
            for forecast in losses:
                options = {"horizon": horizon, "every": every, "emit": f"time,{QUANTILES}"}
                made = records(batch_of(times), MODEL, forecast=forecast, **options)
                made = made.filter(pl.col("time").is_between(200 * horizon, 500 * horizon))
                outcomes = came(times, made["time"].to_numpy(), horizon)
                losses[forecast] += pinball(outcomes, made[:, 1:].to_numpy())
        excess = losses["adaptive"] / losses["model"] - 1
        when = "on ticks" if every else "after events"
        rows.append([f"{horizon} mean gaps, {when}", f"{excess:+.1%}", verdict(excess <= 0.02)])
    table("On the true model", ["horizon", "loss beside the model's own", "at most 2%"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for job in (cost, events, volume, truth):
        if job.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            job()
