"""Reading simulated CSV files, against another checkout of the project.

    git worktree add ../before 7c97d39
    python benchmarks/reading.py ../before [ROWS]

Each figure is the least processor time of twelve reads, in four processes that take turns.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from harness import table, verdict

ROUNDS, TURNS = 3, 4
TIMED = f"""
import asyncio, sys, time
from streamhawkes.io import open_source, read_events

async def stream():
    return sum([len(batch) async for batch in open_source(sys.argv[1]).batches()])

def seconds():
    began = time.process_time()
    asyncio.run(stream()) if sys.argv[2] == "stream" else read_events(sys.argv[1])
    return time.process_time() - began

print(min(seconds() for _ in range({ROUNDS})))
"""


def seconds(checkout, path, job):
    command = [sys.executable, "-c", TIMED, path, job]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output(command, cwd=checkout, env=environment))


def main(other, rows=2_000_000):
    rng = np.random.default_rng(0)
    micros = pl.Series(1_700_000_000 * 10**6 + rng.integers(1, 10**6, int(rows)).cumsum())
    forms = {
        "plain numbers": (micros - micros[0]) / 1e6,
        "epochs": micros,
        "ISO dates": (dates := micros.cast(pl.Datetime("us"))),
        "dates like 14/11/23": dates.dt.to_string("%d/%m/%y %H:%M:%S%.6f"),
    }
    found, checkouts = [], (Path(__file__).resolve().parents[1], Path(other).resolve())
    with tempfile.TemporaryDirectory() as folder:
        for name, times in forms.items():
            frame = pl.DataFrame({"time": times, "size": rng.integers(1, 500, len(times))})
            frame.write_csv(path := Path(folder) / "events.csv")
            for job in ("read_events", "stream"):
                turns = [
                    [seconds(checkout, path, job) for checkout in checkouts] for _ in range(TURNS)
                ]
                now, before = np.min(turns, axis=0)
                figures = f"{now:.3f} s", f"{before:.3f} s", f"{now / before:.2f}"
                found.append([name, job, *figures, verdict(now <= 1.05 * before)])
    header = ["times", "job", "this checkout", "the other", "ratio", "no slower, within 5%"]
    table(f"Reading {int(rows):,} rows of CSV", header, found)


if __name__ == "__main__":
    main(*sys.argv[1:])
