"""The processor time of a record in the deployments that people run, on simulated fleets.

The unit is a record of a frozen run with one constant-rate model on 200 keys. Each run reads a CSV
file of dated events and makes frames of records. A key has about a hundred events a day, the
horizon is an hour, and ticks are ten minutes apart.
"""

import asyncio
import logging
import resource
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from streaming import python

import streamhawkes as sh

from harness import Seconds, growth_row, hawkes, markdown, verdict

HOUR, DAY, KEYS = 3600.0, 86_400.0, 200
START = 1_767_225_600  # A midnight, in seconds since 1970.
STEADY = hawkes(2 / HOUR, [0.3, 0.2], [1 / 60, 1 / 1200])
FULL = {"every": 600, "learn": "online", "emit": "default,count_q50,count_q90"}
SCRATCH = tempfile.TemporaryDirectory()


def daily(number):
    """A model with its own level, kernel and busy hours."""
    random = np.random.default_rng(number)
    shape = np.exp(np.cos(2 * np.pi * (np.arange(24) - random.uniform(8, 18)) / 24))
    rates = shape / shape.mean() * random.uniform(1, 3) / HOUR
    weights, decays = random.uniform(0.5, 1.5, (2, 2)) * [[0.3, 0.2], [1 / 60, 1 / 1200]]
    return hawkes(sh.PeriodicRate(period=DAY, rates=rates.tolist()), weights, decays)


def steady(number):
    model = daily(number)
    return hawkes(model.immigration.mean_rate, model.kernel.weights, model.kernel.decays)


@cache
def fleet(model_of, keys=KEYS):
    return sh.Fleet({f"k{number}": model_of(number) for number in range(keys)})


@cache
def events(keys=KEYS, days=10.0):
    """Beyond 200 keys, the events of the first are used again, a little later."""
    each = [sh.simulate(daily(k), end=days * DAY, seed=k) for k in range(min(keys, KEYS))]
    times = [(each[k % KEYS] + k // KEYS * 7.7) % (days * DAY) for k in range(keys)]
    owners = np.repeat(np.arange(keys), list(map(len, times)))
    stamps = pl.Series((np.concatenate(times) * 1e6).astype(np.int64) + START * 10**6)
    names = pl.Series([f"k{number}" for number in range(keys)])[owners]
    return pl.DataFrame({"time": stamps.cast(pl.Datetime("us")), "key": names}).sort("time")


@cache
def feed(keys=KEYS, days=10.0):
    events(keys, days).write_csv(path := Path(SCRATCH.name, f"{keys}-{days}.csv"))
    return path


def run(models, path, **options):
    """The processor time of a whole run, and its records."""

    async def records():
        pipeline = sh.Pipeline(path, models, key="key", horizon=HOUR, **options)
        return sum([len(batch.frame) async for batch in pipeline.batches()])

    began = time.process_time()
    count = asyncio.run(records())
    return time.process_time() - began, count


def seconds_a_record(models, **options):
    seconds, records = run(models, feed(), **options)
    return seconds / records


def least(jobs, rounds=3):
    """Each job's least figure. They take turns, and the first round compiles."""
    figures = [{name: job() for name, job in jobs.items()} for _ in range(1 + rounds)]
    return {name: min(of_round[name] for of_round in figures[1:]) for name in jobs}


def cost_row(job, most, ours, name, other, shown):
    figures = shown(ours), f"{name}: {shown(other)}", f"{ours / other:.1f}x the time"
    return [job, *figures, f"at most {most}x", verdict(ours <= most * other), ""]


def a_record(seconds):
    return f"{seconds * 1e6:.2f} µs a record"


def deployments():
    each_key, job = fleet(daily), partial(partial, seconds_a_record)
    cases = {
        "200 keys, a daily rate for each": (6, job(each_key)),
        "the same, learning online": (12, job(each_key, learn="online")),
        "ticks, with one model": (3, job(STEADY, every=600)),
        "ticks, with a daily rate for each key": (12, job(each_key, every=600)),
        "the same, learning, with two count quantiles": (25, job(each_key, **FULL)),
    }
    seconds = least({"unit": job(STEADY)} | {name: job for name, (_, job) in cases.items()})
    return [
        cost_row(name, most, seconds[name], "one frozen model", seconds["unit"], a_record)
        for name, (most, _) in cases.items()
    ]


def many_models():
    """Whole commands on 10,000 keys and about 100,000 events, with a checkpoint."""
    path, out = feed(10_000, 0.15), partial(Path, SCRATCH.name)
    fleet(steady, 10_000).save(out("many"))
    STEADY.save(out("one"))

    def whole_and_restart(models):
        with tempfile.TemporaryDirectory() as folder:
            files = "--to", f"{folder}/out.jsonl", "--checkpoint", f"{folder}/state"
            command = "run", path, "--key", "key", "--model", out(models), "--horizon", "1h"
            job = python("-m", "streamhawkes", *command, *files)
            return [(seconds := Seconds.of(job)) * seconds.cores for _ in range(2)]

    one, many = np.min([[whole_and_restart(m) for m in ("one", "many")] for _ in range(3)], axis=0)
    shown = "{:.2f} s".format
    return [
        cost_row("10,000 distinct models, 100,000 events", 2, many[0], "one model", one[0], shown),
        cost_row("their restart", 2, many[1], "one model", one[1], shown),
    ]


def fleet_growth():
    """Of the dearest deployment above."""

    def job(keys, days):
        return lambda: run(fleet(daily, keys), feed(keys, days), **FULL)[0]

    jobs = {"keys": job(10 * KEYS, 2.0), "events": job(KEYS, 20.0), "few": job(KEYS, 2.0)}
    seconds = least(jobs, rounds=1)
    return [
        growth_row(f"that deployment, ten times the {name}", Seconds(seconds[name]), seconds["few"])
        for name in ("keys", "events")
    ]


async def watch_sensors(keys, minutes):
    """Print the share of a core and the peak memory of a live run, once each key has a model."""
    random, clock = np.random.default_rng(0), time.time

    async def source():
        for number in range(12 * keys):
            yield {"time": clock(), "sensor": f"k{number % keys}"}
        await asyncio.sleep(20)
        began, spent = clock(), time.process_time()
        while clock() < began + 60 * minutes:
            await asyncio.sleep(0.1)
            for key in random.integers(keys, size=random.poisson(0.1 * 100 * keys / DAY)).tolist():
                yield {"time": clock(), "sensor": f"k{key}"}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        share = (time.process_time() - spent) / (clock() - began)
        print(share, peak / (1e9 if sys.platform == "darwin" else 1e6))

    out = partial(Path, SCRATCH.name)
    await sh.Pipeline(
        source(), key="sensor", time_zone="Europe/Berlin", every="1min", horizon="1h",
        lateness="10s", idle="30d", false_alarms="1/90d", incidents=out("incidents.jsonl"),
        checkpoint=out("state"), dead_letter=out("dead.jsonl"),
    ).run(out("records.jsonl"))  # fmt: skip


def sensors():
    """It takes three minutes on the clock, in a process of its own."""
    done = subprocess.run([sys.executable, __file__, "watch"], capture_output=True, check=True)
    share, gigabytes = map(float, done.stdout.split())
    job = "the sensor recipe, live, on 100,000 keys with a tick a minute"
    return [
        [job, f"{share:.2f} of a core", "", "", "under 0.5", verdict(share < 0.5), ""],
        ["its peak memory", f"{gigabytes:.1f} GB", "", "", "3 GB", verdict(gigabytes <= 3), ""],
    ]


JOBS = [deployments, many_models, fleet_growth, sensors]

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if sys.argv[1:] == ["watch"]:
        asyncio.run(watch_sensors(100_000, minutes=2))
    for job in JOBS:
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(markdown(["job", "ours", "beside", "ratio", "target", "verdict", ""], job()))
