"""The memory of many keys, on simulated events."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from harness import hawkes, peak_megabytes, table, verdict

MODEL = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])


def feed(count, keys):
    rng = np.random.default_rng(1)
    times = 17 * 10**14 + np.cumsum(rng.integers(1, 2000, count))
    return pl.DataFrame({"time": times, "id": rng.permutation(count) % keys}).with_columns(
        id="key-" + pl.col("id").cast(pl.String)
    )


def memory(folder):
    MODEL.save(folder / "m.json")
    feed(1_000_000, 100_000).write_csv(folder / "in.csv")
    run = ["-m", "streamhawkes", "run", folder / "in.csv", "-m", folder / "m.json", "--key", "id"]
    run += ["--to", folder / "out.jsonl"]
    peak_megabytes(*run)  # Compiling takes memory too.
    peaks = {
        "plain": peak_megabytes(*run),
        "with checkpoints": peak_megabytes(*run, "--checkpoint", folder / "state"),
    }
    table(
        "100,000 Hawkes keys: a million events, CSV to JSON Lines",
        ["run", "peak MB", "target 500"],
        [[name, f"{peak:.0f}", verdict(peak < 500)] for name, peak in peaks.items()],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        memory(Path(scratch))
