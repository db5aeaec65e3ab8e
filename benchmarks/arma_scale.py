"""The exact fit beside MCEM on simulated events: time, memory, and the growth of an iteration."""

import logging
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

from families import arma

import streamhawkes as sh
from streamhawkes.fit.arma.mcem import _sampled

from harness import Seconds, growth_row, peak_megabytes, race, table, verdict

MODEL = arma()
GUESS = sh.Model(
    immigration=sh.ShotNoise(rate=0.15, kernel=sh.ExpSum(weights=[3], decays=[0.4])),
    kernel=sh.ExpSum(weights=[0.4], decays=[7]),
)
FITS = {"exact": {}, "MCEM": {"method": "mcem", "samples": 5, "initial": GUESS, "seed": 1}}


def events(count):
    return sh.simulate(MODEL, end=2 * count / MODEL.mean_rate, seed=1)[:count]


def fit_once(name, count, path):
    sh.fit(events(300), "arma", max_iterations=2, **FITS[name])
    times, began = events(int(count)), time.perf_counter()
    result = sh.fit(times, "arma", **FITS[name])
    seconds, named = time.perf_counter() - began, result.parameters
    cells = f"{seconds:.1f}", result.converged, f"{result.log_likelihood:.2f}"
    cells += f"{named['burst_size']:.3f}", f"{named['branching_ratio']:.4f}"
    Path(path).write_text(" ".join(map(str, cells)))


def iteration_seconds(name, counts):
    """The time of further iterations, which leaves out what a fit spends once."""
    options = {"method": "em", **FITS[name], "initial": GUESS}
    jobs = {
        (count, limit): partial(sh.fit, events(count), "arma", max_iterations=limit, **options)
        for count in counts
        for limit in (1, 5)
    }
    seconds, results = race(jobs, rounds=3)
    return [(seconds[n, 5] - seconds[n, 1]) / (results[n, 5].iterations - 1) for n in counts]


def mcem_growth():
    few, many = map(Seconds, iteration_seconds("MCEM", (10_000, 100_000)))
    return [growth_row("an MCEM iteration, 100,000 events", many, few)]


JOBS = [mcem_growth]


def profile():
    """Where MCEM's time goes. Ten realisations do the work of one long one, in small arrays."""
    many, rows = events(100_000), []
    parts = [part - part[0] for part in many.reshape(10, -1)]
    samples = {"10,000": [many[:10_000]], "100,000": [many], "10 times 10,000": parts}
    options = {**FITS["MCEM"], "initial": MODEL}
    sh.fit(many[:300], "arma", max_iterations=1, **options)
    names = "run", "tally", "refresh"
    for name, times in samples.items():
        spent = dict.fromkeys(names, 0.0)
        # A longer fit less a shorter one leaves 20 iterations, without what is done once.
        for sign, limit in ((-1, 2), (1, 22)):
            with patch.multiple(_sampled, **{step: timed(step, spent, sign) for step in names}):
                sh.fit(times, "arma", max_iterations=limit, **options)
        count = 20 * sum(map(len, times))
        rows.append([name, *(f"{spent[step] / count * 1e9:,.0f}" for step in names)])
    table("MCEM's ns an event and iteration", ["events", "proposals", "tallies", "refreshes"], rows)


def timed(name, spent, sign):
    function = getattr(_sampled, name)

    def call(*args):
        began = time.process_time()
        result = function(*args)
        spent[name] += sign * (time.process_time() - began)
        return result

    return call


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (1000, 100_000):
            for name in FITS:
                path = Path(folder) / "result"
                peak = peak_megabytes(__file__, name, count, path)
                memory = f"{peak:.0f}, {verdict(peak < 1000)}"
                rows.append([f"{count:,}", name, *path.read_text().split(), memory])
    header = ["events", "fit", "seconds", "converged", "log-likelihood", "gamma (5)", "eta (0.5)"]
    table("Whole fits", [*header, "peak MB (under 1,000)"], rows)
    rows = []
    for name in FITS:
        small, large = iteration_seconds(name, (10_000, 100_000))
        growth = f"{large / small:.1f}, {verdict(large / small <= 12)}"
        rows.append([name, f"{small * 1e3:.0f}", f"{large * 1e3:.0f}", growth])
    header = ["fit", "ms at 10,000 events", "ms at 100,000", "ratio (10 is linear; at most 12)"]
    table("One iteration: a cycle of accelerated EM, or five samples and an M-step", header, rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if len(sys.argv) > 2:
        fit_once(*sys.argv[1:])
    else:
        for job in (main, profile)[sys.argv[1:] == ["profile"] :]:
            job()
