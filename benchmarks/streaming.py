"""`streamhawkes run` as a whole process: its speed beside polars, its growth, and its start."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import OURS, Seconds, growth_row, hawkes, peak_megabytes, race, row, verdict

MODEL, EVENTS = hawkes(1.0, [0.5], [2.0]), 5_000_000
POLARS = """
import sys, polars as pl
frame = pl.read_csv(sys.argv[1])
floats = "intensity expected_wait expected_count linear_count p_immigrant residual".split()
frame.select(
    key=pl.lit(None, pl.String), seq=pl.int_range(pl.len()), time="time",
    **{name: pl.col("time").sqrt() / (7 + k) for k, name in enumerate(floats)}, model_version=1,
).write_ndjson(sys.argv[2])
"""


def python(*args, **options):
    return lambda: subprocess.run(
        [sys.executable, *map(str, args)], check=True, capture_output=True, **options
    )


def run(folder, file, *flags):
    """The arguments of Python for one run."""
    files = folder / file, "--model", folder / "model.json", "--to", folder / "out.jsonl"
    return "-m", "streamhawkes", "run", *files, *flags


def write_inputs(folder):
    MODEL.save(folder / "model.json")
    times = sh.simulate(MODEL, EVENTS / 1.9, seed=1)[:EVENTS]
    for name, count in {"large": EVENTS, "small": EVENTS // 10, "lone": 1}.items():
        pl.DataFrame({"time": times[:count]}).write_csv(folder / f"{name}.csv")
    # Each key has a stretch of the same events, all starting together.
    by_key = times.reshape(10_000, -1)
    keys = np.repeat([f"K{number:04}" for number in range(len(by_key))], by_key.shape[1])
    keyed = pl.DataFrame({"time": (by_key - by_key[:, :1]).ravel(), "symbol": keys})
    keyed.sort("time").write_csv(folder / "keyed.csv")


def throughput(folder):
    jobs = {
        OURS: python(*run(folder, "large.csv")),
        "polars": python("-c", POLARS, folder / "large.csv", folder / "out.jsonl"),
        "keys": python(*run(folder, "keyed.csv", "--key", "symbol")),
        "learn": python(*run(folder, "large.csv", "--learn", "online")),
        "small": python(*run(folder, "small.csv")),
    }
    seconds = race(jobs, rounds=3)[0]
    frozen = seconds[OURS]
    beside_polars = {OURS: frozen, "polars alone": seconds["polars"]}
    few, many = (peak_megabytes(*run(folder, file)) for file in ("small.csv", "large.csv"))
    return [
        row("`run`, CSV to JSON Lines, 5 million events", 0.8, beside_polars),
        row("the same with 10,000 keys", 0.5, {OURS: seconds["keys"], "one key": frozen}),
        row("the same with `--learn online`", 0.5, {OURS: seconds["learn"], "frozen": frozen}),
        growth_row("`run`, 5 million events", frozen, seconds["small"]),
        ["its peak memory", f"{many:.0f} MB", f"a tenth of them: {few:.0f} MB",
         f"{many / few:.2f}x", "at most 1.05x", verdict(many <= 1.05 * few), ""],
    ]  # fmt: skip


def first_record(folder, **options):
    """The seconds from starting the process to reading its first record."""
    args = [sys.executable, *run(folder, "lone.csv")[:-2]]
    with subprocess.Popen(
        args, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, **options
    ) as process:
        seconds = Seconds.of(lambda: json.loads(process.stdout.readline()))
    seconds.cores = Seconds.of(python(*args[1:])).cores
    return seconds


def start(folder):
    importing = python("-c", "import numba, polars")
    turns = [(first_record(folder), Seconds.of(importing)) for _ in range(15)]
    warm, imports = map(min, zip(*turns, strict=True))
    cold = first_record(folder, env={**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")})
    print(f"With nothing compiled, the first record takes {cold:.1f} s.")
    return [
        row("first record, once compiled", 0.5, {OURS: warm, "importing numba and polars": imports})
    ]


def whole_runs():
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        return throughput(Path(scratch)) + start(Path(scratch))


JOBS = [whole_runs]
