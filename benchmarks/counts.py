"""What count quantiles cost: a run with them beside one without, and `count_interval`.

python benchmarks/counts.py [EVENTS]
"""

import asyncio
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import hawkes, race, table, verdict

KERNEL = sh.ExpSum(weights=[0.5], decays=[2.0])
HAWKES = hawkes(1.0, [0.5], [2.0])
TYPED = sh.Model(
    immigration=sh.MultiPoisson(types=("a", "b"), rates=(0.5, 0.5)),
    kernel=sh.MultiExpSum(weights=[[[0.3], [0.2]], [[0.2], [0.3]]], decays=[[[2.0]] * 2] * 2),
)
PERIODIC = sh.Model(
    immigration=sh.Poisson(rate=sh.PeriodicRate(period=2400.0, rates=np.linspace(0.5, 1.5, 24))),
    kernel=KERNEL,
)
RENEWAL = sh.Model(immigration=sh.Renewal(law="weibull", shape=0.5, scale=0.5), kernel=KERNEL)
ARMA = sh.Model(
    immigration=sh.ShotNoise(rate=0.3, kernel=sh.ExpSum(weights=[2.5], decays=[1.3])), kernel=KERNEL
)
CASES = [
    # The model, its share of the events, the keys, and the pipeline's options.
    ("Hawkes", HAWKES, 1, 1, {}),
    ("Hawkes, horizon 60", HAWKES, 1, 1, {"horizon": 60.0}),
    ("Hawkes, 10,000 keys", HAWKES, 1, 10_000, {}),
    ("Hawkes, online EM", HAWKES, 1, 1, {"learn": "online"}),
    ("Hawkes, online EM, 10,000 keys", HAWKES, 2, 10_000, {"learn": "online"}),
    ("the same, horizon 60", HAWKES, 2, 10_000, {"learn": "online", "horizon": 60.0}),
    ("two types", TYPED, 1, 1, {}),
    ("periodic rate", PERIODIC, 0.2, 1, {}),
    ("renewal", RENEWAL, 0.2, 1, {}),
    ("renewal, online EM", RENEWAL, 0.02, 1, {"learn": "online"}),
    ("ARMA", ARMA, 0.2, 1, {}),
    ("ARMA, online EM", ARMA, 0.02, 1, {"learn": "online"}),
]


def write(path, model, count, keys):
    """Each key has a stretch of the same simulated events. Returns the options that read them."""
    events = sh.simulate(model, 1.1 * count / model.mean_rate, seed=1)[: count // keys * keys]
    times = np.asarray(events).reshape(keys, -1)
    columns = {"time": (times - times[:, :1]).ravel()}
    if keys > 1:
        columns["key"] = np.repeat([f"K{number}" for number in range(keys)], times.shape[1])
    if model.types:
        columns["type"] = events.types
    pl.DataFrame(columns).sort("time").write_csv(path)
    return {name: name for name in columns}


def run(folder, model, options, emit):
    pipeline = sh.Pipeline(folder / "events.csv", model, emit=emit, **options)
    return asyncio.run(pipeline.run(folder / "out.jsonl")).records


def runs(events):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case, model, share, keys, options in CASES:
            options = options | write(folder / "events.csv", model, int(events * share), keys)
            emits = "default", "default,count_q90,p_event"
            seconds, counts = race({e: partial(run, folder, model, options, e) for e in emits}, 2)
            without, with_them = (seconds[e] / counts[e] * 1e6 for e in emits)
            ratio = without / with_them
            yield case, f"{without:.2f}", f"{with_them:.2f}", f"{ratio:.2f}x", verdict(ratio >= 0.2)


def intervals():
    models = {"Hawkes": HAWKES, "two types": TYPED, "renewal": RENEWAL, "ARMA": ARMA}
    for name, model in models.items():
        state = sh.track(model)
        state.update_many(sh.simulate(model, 100, seed=1))
        state.count_interval(1.0)
        for horizon in (10.0, 1000.0):
            best = np.inf
            # Each horizon is new to the model, so nothing that was solved before helps.
            for number in range(3):
                began = time.perf_counter()
                state.count_interval(horizon + 1e-3 * number)
                best = min(best, time.perf_counter() - began)
            yield name, f"{horizon:g}", f"{best * 1e3:.1f}", verdict(best < 0.05)


if __name__ == "__main__":
    header = ["run", "µs an event", "with `count_q90,p_event`", "speed", "at least 0.2x"]
    table("Runs", header, list(runs(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)))
    table("`count_interval`", ["model", "horizon", "ms", "under 50 ms"], list(intervals()))
