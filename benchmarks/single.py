"""One event at a time: a state's update and forecasts, and runs on many keys with few events."""

import asyncio
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from intensify import _libintensify

import streamhawkes as sh

from harness import OURS, agree, cost_row, hawkes, race

PEER, PLAIN = "intensify's compiled kernel", hawkes(1.0, [0.5], [2.0])
KERNEL = sh.ExpSum(weights=[0.3, 0.2], decays=[2.0, 20.0])
IMMIGRATION = {
    "Hawkes": sh.Poisson(rate=1.0),
    "renewal": sh.Renewal(law="weibull", shape=0.7, scale=0.8),
    "ARMA": sh.ShotNoise(rate=0.2, kernel=sh.ExpSum(weights=[4.0], decays=[1.0])),
}
MODELS = {name: sh.Model(immigration=law, kernel=KERNEL) for name, law in IMMIGRATION.items()}
"""Each has about two events in a unit of time."""
EACH = 450


def by_intensify(times):
    """Its compiled kernel, without the Python wrapper that users are given."""
    kernel, state, last = _libintensify.kernels.ExponentialKernel(0.5, 2.0), 0.0, 0.0
    for time in times:
        state = kernel.recursive_decay(state, time - last)
        intensity = 1.0 + kernel.recursive_intensity_excitation(state)
        state, last = kernel.recursive_absorb(state), time
    return intensity


def bare(model, times, new=sh.track):
    state = new(model, start=0)
    for time in times:
        intensity = state.update(time)
    return intensity


def with_wait(model, times):
    state = sh.track(model, start=0)
    for time in times:
        state.update(time)
        wait = state.expected_wait()
    return wait


def with_count(model, times):
    state = sh.track(model, start=0)
    for time in times:
        state.update(time)
        count = state.expected_count(1.0)
    return count


def with_quantile(model, times):
    state = sh.track(model, start=0)
    for time in times:
        state.update(time)
        wait = state.wait_quantile(0.9)
    return wait


def update():
    times = sh.simulate(PLAIN, 50_000, seed=1).tolist()
    jobs = {OURS: partial(bare, PLAIN, times), PEER: partial(by_intensify, times)}
    seconds, answers = race(jobs, rounds=9)
    agree(answers, 1e-10)
    job = "`state.update(t)` from Python, P = 1"
    return [cost_row(job, 12, seconds[OURS], PEER, seconds[PEER], len(times))]


def update_and_forecast():
    loops = {
        "": bare,
        " and `expected_wait`": with_wait,
        " and `expected_count`": with_count,
        " and `wait_quantile`": with_quantile,
    }
    rows = []
    for name, model in MODELS.items():
        times = sh.simulate(model, 2000, seed=1).tolist()
        jobs = {then: partial(loop, model, times) for then, loop in loops.items()}
        seconds, answers = race({**jobs, PEER: partial(by_intensify, times)}, rounds=15)
        state = sh.track(model, start=0)
        last = state.update_many(times).intensity[-1]
        batch = last, state.expected_wait(), state.expected_count(1.0), state.wait_quantile(0.9)
        for then, expected in zip(loops, batch, strict=True):
            agree({OURS: answers[then], "update_many": expected}, 1e-12)
            job, most = f"{name}, P = 2: `update`{then}", 12 if name == "Hawkes" else 60
            rows.append(cost_row(job, most, seconds[then], PEER, seconds[PEER], len(times)))
    return rows


def runs(keys, learn, pace=1, rounds=3):
    """The seconds for each family's simulated keys, which go so many times as fast as its model.

    Each key has a stretch of one stream. All start together, and are interleaved.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def run(name):
            options = {"key": "symbol", "horizon": 1.0, "learn": learn}
            pipeline = sh.Pipeline(folder / f"{name}.csv", MODELS[name], **options)
            asyncio.run(pipeline.run(folder / "out.jsonl"))

        for name, model in MODELS.items():
            times = sh.simulate(model, keys * EACH / 1.8, seed=1)[: keys * EACH].reshape(keys, EACH)
            names = np.repeat([f"K{number:04}" for number in range(keys)], EACH)
            frame = pl.DataFrame({"time": (times - times[:, :1]).ravel() / pace, "symbol": names})
            frame.sort("time").write_csv(folder / f"{name}.csv")
        return race({name: partial(run, name) for name in MODELS}, rounds)[0]


def key_rows(job, most, keys, *options):
    seconds = runs(keys, *options)
    return [
        cost_row(
            job.format(name), most, seconds[name], "Hawkes keys", seconds["Hawkes"], keys * EACH
        )
        for name in ("renewal", "ARMA")
    ]


def frozen_keys():
    return key_rows("a frozen run on 1,000 {} keys of 450 events", 3, 1000, "off")


def learning_keys():
    """At another pace each key's learnt model takes over, and then needs tables of its own."""
    other = "the same on 200 {} keys at three times the model's pace"
    return [
        *key_rows("online EM on 1,000 {} keys of 450 events", 8, 1000, "online"),
        *key_rows(other, 12, 200, "online", 3, 1),
    ]


def learning_update():
    rows = []
    for name, model in MODELS.items():
        times = sh.simulate(model, 5000, seed=1).tolist()
        jobs = {new: partial(bare, model, times, new) for new in (sh.OnlineEM, sh.track)}
        learnt, frozen = race(jobs)[0].values()
        job = f"{name}, P = 2: `OnlineEM.update`"
        rows.append(cost_row(job, None, learnt, "frozen", frozen, len(times)))
    return rows


JOBS = [update, update_and_forecast, learning_update, frozen_keys, learning_keys]
