"""One event at a time: a state's update and forecasts, and runs on many keys with few events."""

import asyncio
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from intensify import _libintensify

import streamhawkes as sh

from harness import OURS, agree, hawkes, race, row, verdict

PEER, PLAIN = "intensify's compiled kernel", hawkes(1.0, [0.5], [2.0])
KERNEL = sh.ExpSum(weights=[0.3, 0.2], decays=[2.0, 20.0])
IMMIGRATION = {
    "Hawkes": sh.Poisson(rate=1.0),
    "renewal": sh.Renewal(law="weibull", shape=0.7, scale=0.8),
    "ARMA": sh.ShotNoise(rate=0.2, kernel=sh.ExpSum(weights=[4.0], decays=[1.0])),
}
MODELS = {name: sh.Model(immigration=own, kernel=KERNEL) for name, own in IMMIGRATION.items()}
"""Each has about two events in a unit of time."""


def by_intensify(times):
    """Its compiled kernel, without the Python wrapper that users are given."""
    kernel, state, last = _libintensify.kernels.ExponentialKernel(0.5, 2.0), 0.0, 0.0
    for time in times:
        state = kernel.recursive_decay(state, time - last)
        intensity = 1.0 + kernel.recursive_intensity_excitation(state)
        state, last = kernel.recursive_absorb(state), time
    return intensity


def bare(model, times):
    state = sh.track(model, start=0)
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


def cost_row(job, most, ours, name, other, events):
    """A line of the speed table for a job that may take so many times as long as another."""
    each = [f"{seconds / events * 1e9:,.0f} ns an event" for seconds in (ours, other)]
    figures = each[0], f"{name}: {each[1]}", f"{ours / other:.1f}x the time", f"at most {most}x"
    return [job, *figures, verdict(ours <= most * other), f"{ours.cores:.1f}, {other.cores:.1f}"]


def update():
    times = sh.simulate(PLAIN, 50_000, seed=1).tolist()
    jobs = {OURS: partial(bare, PLAIN, times), PEER: partial(by_intensify, times)}
    seconds, answers = race(jobs, rounds=9)
    agree(answers, 1e-10)
    return [row("`state.update(t)` from Python, P = 1", 1, seconds, len(times))]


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


def write_keys(model, path, keys, each):
    """Each key has a stretch of one simulated stream. All start together, and are interleaved."""
    own = sh.simulate(model, keys * each / 1.8, seed=1)[: keys * each].reshape(keys, each)
    names = np.repeat([f"K{number:04}" for number in range(keys)], each)
    frame = pl.DataFrame({"time": (own - own[:, :1]).ravel(), "symbol": names})
    frame.sort("time").write_csv(path)


def frozen_keys():
    keys, each = 1000, 450
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def run(name):
            source, sink = folder / f"{name}.csv", folder / "out.jsonl"
            asyncio.run(sh.Pipeline(source, MODELS[name], key="symbol", horizon=1.0).run(sink))

        for name, model in MODELS.items():
            write_keys(model, folder / f"{name}.csv", keys, each)
        seconds = race({name: partial(run, name) for name in MODELS}, rounds=3)[0]
    job = "a frozen run on 1,000 {} keys of 450 events"
    return [
        cost_row(job.format(name), 3, seconds[name], "Hawkes keys", seconds["Hawkes"], keys * each)
        for name in ("renewal", "ARMA")
    ]


JOBS = [update, update_and_forecast, frozen_keys]
