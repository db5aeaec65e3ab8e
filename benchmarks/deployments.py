"""The processor time of a record in the deployments that people run, on simulated fleets.

The unit is a record of a frozen run with one constant-rate model, on as many keys. Events are dated
and come from memory, so reading and writing files is left out.
"""

import logging
import sys
import time
from collections import deque
from functools import cache, partial

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

from harness import hawkes, markdown, verdict

HOUR, DAY, KEYS = 3600.0, 86_400.0, 200
START = 1_767_225_600  # Midnight, in seconds since 1970.
STEADY = hawkes(2 / HOUR, [0.3, 0.2], [1 / 60, 1 / 1200])


def daily(number):
    """A model with its own level, kernel and busy hours: about a hundred events a day."""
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
def feed(keys=KEYS, days=10.0):
    """Batches of all keys' events. Beyond 200 keys, those of the first are used again, later."""
    each = [
        sh.simulate(daily(number), end=days * DAY, seed=number) for number in range(min(keys, KEYS))
    ]
    times = [(each[number % KEYS] + number // KEYS * 7.7) % (days * DAY) for number in range(keys)]
    owners = np.repeat(np.arange(keys), list(map(len, times)))
    stamps = (np.concatenate(times) * 1e9).astype(np.int64) + START * 10**9
    order = np.argsort(stamps)
    names = pl.Series([f"k{number}" for number in range(keys)])[owners[order]]
    return batches_of(stamps[order], names)


def batches_of(stamps, keys, size=50_000, **labels):
    written = pl.Series(stamps).cast(pl.Datetime("ns"))
    whole = EventBatch(
        times=stamps, written=written, places=np.arange(len(stamps)), keys=keys, **labels
    )
    return [whole.take(slice(first, first + size)) for first in range(0, len(stamps), size)]


def seconds_a_record(models, batches, **options):
    """The processor time of a run, after its start, over its records."""
    processor, began = Processor(models, **{"horizon": HOUR} | options), time.process_time()
    for batch in batches:
        deque((records.frame for records in processor.process(batch)), 0)
    return (time.process_time() - began) / processor.totals.records


def in_units(jobs, rounds=3):
    """Each job's least seconds a record over those of the unit. They take turns."""
    jobs = {"unit": partial(seconds_a_record, STEADY, feed()), **jobs}
    least = {name: job() for name, job in jobs.items()}
    for _ in range(rounds):
        least = {name: min(least[name], job()) for name, job in jobs.items()}
    return least.pop("unit"), least


def deployments():
    each_key, quantiles = fleet(daily), "default,count_q50,count_q90"
    run = partial(partial, seconds_a_record, batches=feed())
    cases = {
        "a model with a daily rate for each key": (6, run(each_key)),
        "the same, learning online": (12, run(each_key, learn="online")),
        "ticks, with one model": (3, run(STEADY, every=600)),
        "ticks, with a daily rate for each key": (12, run(each_key, every=600)),
        "the same, learning, with two count quantiles": (
            25,
            run(each_key, every=600, learn="online", emit=quantiles),
        ),
    }
    unit, seconds = in_units({name: job for name, (_, job) in cases.items()})
    return [
        [f"200 keys: {name}", f"{seconds[name] * 1e6:.1f} µs a record",
         f"one frozen model: {unit * 1e6:.2f} µs", f"{seconds[name] / unit:.1f}x the time",
         f"at most {most}x", verdict(seconds[name] <= most * unit), ""]
        for name, (most, _) in cases.items()
    ]  # fmt: skip


JOBS = [deployments]

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for job in JOBS:
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(markdown(["job", "ours", "beside", "ratio", "target", "verdict", ""], job()))
