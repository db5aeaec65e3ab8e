"""What the benchmarks share: fair timing, peak memory, and tables."""

import math
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import streamhawkes as sh

DATA = Path(os.environ.get("STREAMHAWKES_DATA", Path(__file__).parents[1] / "data"))
"""The folder of real data files, which are not distributed with the project."""


def hawkes(rate, weights, decays):
    kernel = sh.ExpSum(weights=weights, decays=decays)
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel)


OURS = "streamhawkes"


class Seconds(float):
    """A time on the wall, with the processor time spent in it over that: the cores that it used."""

    cores = math.nan

    @classmethod
    def of(cls, job):
        began, spent = time.perf_counter(), _processor_seconds()
        job()
        seconds = cls(time.perf_counter() - began)
        seconds.cores = (_processor_seconds() - spent) / seconds
        return seconds


def _processor_seconds():
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def race(jobs, rounds=5):
    """Each job's best time in seconds, and its answer.

    A first call, which compiles, is not timed. Then the jobs take turns, so that a change in the
    machine's load falls on all of them.
    """
    answers = {name: job() for name, job in jobs.items()}
    seconds = dict.fromkeys(jobs, math.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            seconds[name] = min(seconds[name], Seconds.of(job))
    return seconds, answers


def one_call(jobs, turns=3):
    """Each job's median time, for one call after a pause, which is how a user makes it.

    The pause lets the other side's BLAS threads stop spinning, and the cores and caches go cold.
    """
    seconds = {name: [] for name in jobs}
    for _ in range(turns):
        for name, job in jobs.items():
            time.sleep(0.5)
            seconds[name].append(Seconds.of(job))
    return {name: statistics.median_low(taken) for name, taken in seconds.items()}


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


def agree(answers, tolerance):
    """Stop if another side's answer is not ours."""
    for name, answer in answers.items():
        if not math.isclose(answer, answers[OURS], rel_tol=tolerance):
            raise SystemExit(f"{name} gives {answer}, and {OURS} {answers[OURS]}")


def row(job, target, seconds, events=None):
    """A line of the speed table: our speed over that of the fastest other side."""
    other = min((name for name in seconds if name != OURS), key=seconds.get)
    both = seconds[OURS], seconds[other]
    shown = [f"{s / events * 1e9:,.1f} ns an event" if events else f"{s:.3g} s" for s in both]
    ratio, cores = both[1] / both[0], ", ".join(f"{s.cores:.1f}" for s in both)
    figures = shown[0], f"{other}: {shown[1]}", f"{ratio:.2f}x", f"{target}x"
    return [job, *figures, verdict(ratio >= target), cores]


def cost_row(job, most, ours, name, other, events):
    """A line of the speed table for a job that may take so many times as long as another."""
    each = [f"{seconds / events * 1e9:,.0f} ns an event" for seconds in (ours, other)]
    figures = each[0], f"{name}: {each[1]}", f"{ours / other:.1f}x the time"
    target = (f"at most {most}x", verdict(ours <= most * other)) if most else ("none", "")
    return [job, *figures, *target, f"{ours.cores:.1f}, {other.cores:.1f}"]


def growth_row(job, many, few):
    """A line of the speed table for ten times the events."""
    figures = f"{many:.3g} s", f"a tenth of them: {few:.3g} s", f"{many / few:.1f}x the time"
    return [
        job,
        *figures,
        "at most 12x",
        verdict(many <= 12 * few),
        "" if math.isnan(many.cores) else f"{many.cores:.1f}, {few.cores:.1f}",
    ]


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n### {title}\n\n{markdown(header, rows)}", flush=True)
