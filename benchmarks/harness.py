"""What the benchmarks share: fair timing, peak memory, and tables."""

import math
import os
import subprocess
import sys
import time
from pathlib import Path

import streamhawkes as sh

DATA = Path(os.environ.get("STREAMHAWKES_DATA", Path(__file__).parents[2] / "shared" / "data"))
"""The folder of real data files, which are not distributed with the project."""


def hawkes(rate, weights, decays):
    kernel = sh.ExpSum(weights=weights, decays=decays)
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel)


def race(jobs, rounds=5):
    """Each job's best time in seconds, and its answer.

    A first call, which compiles, is not timed. Then the jobs take turns, so that a change in the
    machine's load falls on all of them.
    """
    answers = {name: job() for name, job in jobs.items()}
    seconds = dict.fromkeys(jobs, math.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds, answers


def peak_megabytes(*args):
    """Run Python with these arguments in a process of its own, and return its peak memory."""
    # A child's peak starts at its parent's size, so a small process stands in between.
    watcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", watcher, sys.executable, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return int(done.stdout) / (1e6 if sys.platform == "darwin" else 1e3)


def verdict(met):
    return "met" if met else "MISSED"


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
