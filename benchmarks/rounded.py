"""Fits to simulated times that were cut to a clock's ticks: their errors, and their intervals.

python benchmarks/rounded.py [RUNS] [LENGTH]
"""

import logging
import sys
import time

import numpy as np

import streamhawkes as sh

from harness import hawkes, table

MODEL, TRUTH = hawkes(0.5, [0.6], [2.0]), {"rate": 0.5, "branching_ratio": 0.6, "decays[0]": 2.0}


def row(tick, ties, runs, length):
    estimates, errors, began = [], [], time.process_time()
    for seed in range(runs):
        times = np.floor(sh.simulate(MODEL, length, seed=seed) / tick) * tick
        result = sh.fit(times, ties=ties, seed=seed)
        estimates.append([result.parameters[name] for name in TRUTH])
        errors.append([result.standard_errors[name] for name in TRUTH])
    covered = (np.abs(np.array(estimates) - list(TRUTH.values())) <= 1.96 * np.array(errors)).mean(
        0
    )
    cells = zip(np.median(estimates, axis=0), covered, strict=True)
    seconds = f"{(time.process_time() - began) / runs:.2g}"
    return [tick, ties, *(f"{value:.3f} ({share:.0%})" for value, share in cells), seconds]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    runs, length = [int(word) for word in sys.argv[1:]] + [100, 2000][len(sys.argv) - 1 :]
    rows = [
        row(t, ties, runs, length) for t in (0.25, 1) for ties in ("merge", "spread", "rounded")
    ]
    title = "The median estimate, and the share of 95% intervals that cover"
    table(title, ["tick", "ties", *TRUTH, "seconds a fit"], rows)
