"""A fleet: its fits beside the truth, what idle keys cost a commit, and the memory of many keys.

Only the bike trips are real. The bytes written are read from /proc, so this needs Linux.
"""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import DATA, hawkes, peak_megabytes, table, verdict

MODEL = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
RENEWAL = sh.Model(immigration=sh.Renewal(shape=0.7, scale=2.0), kernel=MODEL.kernel)
BUSY = [hawkes(2.0, [0.3], [20.0]), hawkes(0.5, [0.8], [1.0]), hawkes(5.0, [0.55], [200.0])]
SPARSE = {
    "share a kernel": lambda rng: hawkes(0.02 * rng.lognormal(0, 0.5), [0.5], [0.5]),
    "differ in every parameter": lambda rng: hawkes(
        0.02 * rng.lognormal(0, 0.5), [rng.uniform(0.4, 0.6)], [0.5 * rng.lognormal(0, 0.3)]
    ),
}


def events(model, count, rng):
    return sh.simulate(model, end=2 * count / model.immigration.mean_rate, seed=rng)[:count]


def accuracy(_):
    rows = []
    for name, sparse in SPARSE.items():
        losses = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            truths = [*BUSY, *(sparse(rng) for _ in range(30))]
            counts = [5000] * 3 + rng.integers(15, 61, 30).tolist()
            times = {str(k): events(truth, counts[k], rng) for k, truth in enumerate(truths)}
            models, laters = (
                sh.fit(times, per_key=True).models,
                [events(truth, 20_000, rng) for truth in truths],
            )
            pairs = zip(truths, models.values(), laters, strict=True)
            lost = [
                (sh.log_likelihood(a, t) - sh.log_likelihood(b, t)) / len(t) for a, b, t in pairs
            ]
            losses.append([max(lost[:3]), np.mean(lost[3:])])
        (busy, worst), mean = np.max(losses, axis=0), np.mean(losses, axis=0)[1]
        rows.append(
            [
                name,
                f"{busy:.4f}",
                f"{mean:.4f}",
                f"{worst:.4f}",
                verdict(busy < 0.005 and worst < 0.03),
            ]
        )
    table(
        "Nats an event lost to the truth, in 10 fleets of 3 busy and 30 sparse keys",
        ["the sparse keys", "worst busy key", "sparse, mean", "sparse, worst fleet", "0.005, 0.03"],
        rows,
    )


def rhythms(_):
    if not (DATA / "bike_trips.csv").exists():
        print("skipped the rhythms: set STREAMHAWKES_DATA to the folder that holds bike_trips.csv")
        return
    zone = "America/New_York"
    utc = pl.col("time").dt.replace_time_zone(zone, non_existent="null").dt.convert_time_zone("UTC")
    trips = pl.read_csv(DATA / "bike_trips.csv", try_parse_dates=True).with_columns(utc)
    trips = trips.drop_nulls().unique().sort("time").partition_by("station", as_dict=True)
    stations = {str(key): part["time"].to_numpy() for (key,), part in trips.items()}
    june, rows = np.datetime64("2016-06-01"), []
    for first in ("2016-01-01", "2016-05-11"):
        past = {key: t[(t >= np.datetime64(first)) & (t < june)] for key, t in stations.items()}
        past = {key: times for key, times in past.items() if len(times) > 1}
        later = {key: stations[key][stations[key] >= june] for key in past}
        row = [first]
        for options in (
            {},
            {"rate": "periodic", "period": "week", "bins": 168},
            {"family": "auto", "budget": 3},
        ):
            models = sh.fit(past, per_key=True, time_zone=zone, **options).models
            keys = sh.check_fleet(models, later).keys.values()
            gain = np.average([key.gain for key in keys], weights=[key.events for key in keys])
            row.append(f"{gain:.3f}")
        rows.append(row)
    table(
        "Bike stations in June and July: nats a trip over each station's Poisson process",
        ["fitted up to May, from", "constant rate", "weekly rate", "auto"],
        rows,
    )


def written():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


async def among(keys, folder, seconds=10):
    """The bytes that ten active keys have written, and their slowest record."""
    folder.mkdir(exist_ok=True)
    options = {"key": "id", "checkpoint": folder / f"state-{keys}", "emit": "time,intensity"}
    idle = pl.DataFrame({"time": np.arange(keys) / keys, "id": np.arange(keys).astype(str)})
    await sh.Pipeline(idle, MODEL, **options).run(folder / "idle.jsonl")
    sent, settled = {}, 300

    async def feed():
        for number in range(settled + 100 * seconds):
            await asyncio.sleep(0.01)
            sent[now := 2.0 + number] = time.perf_counter()
            yield {"time": now, "id": str(number % 10)}

    before, slowest = None, 0.0
    async for record in sh.Pipeline(feed(), MODEL, **options):
        # The first seconds load the keys, and make the second of the two databases.
        if record["time"] > settled:
            before = before or written()
            slowest = max(slowest, time.perf_counter() - sent[record["time"]])
    return written() - before, slowest


def commits(folder):
    runs = {
        keys: [asyncio.run(among(keys, folder / str(turn))) for turn in range(3)]
        for keys in (1000, 200_000)
    }
    few, many = (np.median(figures, axis=0) for figures in runs.values())
    table(
        "Ten active keys, 100 events a second for 10 s; the median of 3 runs",
        ["", "among 1,000", "among 200,000", "ratio", "at most 3"],
        [
            [
                name,
                f"{few[k] * size:.3g}",
                f"{many[k] * size:.3g}",
                f"{many[k] / few[k]:.2f}",
                verdict(many[k] <= 3 * few[k]),
            ]
            for k, (name, size) in enumerate([("MB written", 1e-6), ("slowest record, ms", 1e3)])
        ],
    )


def memory(folder):
    rows = []
    for name, model, keys, more in [
        ("Hawkes", MODEL, 1_000_000, []),
        ("renewal", RENEWAL, 100_000, []),
        ("Hawkes, window refits", MODEL, 100_000, ["--learn", "window"]),
    ]:
        model.save(folder / "m.json")
        names = pl.Series(np.tile(np.arange(keys), 3)).cast(pl.String)
        pl.DataFrame({"time": np.arange(3 * keys) / keys, "id": "key-" + names}).write_csv(
            folder / "in.csv"
        )
        run = [
            "-m",
            "streamhawkes",
            "run",
            folder / "in.csv",
            "-m",
            folder / "m.json",
            "--key",
            "id",
        ]
        run += ["--checkpoint", folder / name, "--emit", "intensity,expected_count", *more]
        first, again = peak_megabytes(*run), peak_megabytes(*run)
        rows.append(
            [name, f"{keys:,}", f"{first:.0f}", f"{again:.0f}", verdict(max(first, again) < 2000)]
        )
    table(
        "Peak MB with checkpoints, 3 events a key",
        ["model", "keys", "run", "restart", "under 2,000"],
        rows,
    )


if __name__ == "__main__":
    for job in (accuracy, rhythms, commits, memory):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                job(Path(scratch))
