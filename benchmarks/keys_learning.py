"""Online EM on many keys with few events each, and on one event at a time."""

import asyncio
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import markdown, race, verdict

KERNEL = sh.ExpSum(weights=[0.3, 0.2], decays=[2.0, 20.0])
IMMIGRATION = {
    "Hawkes": sh.Poisson(rate=1.0),
    "renewal": sh.Renewal(law="weibull", shape=0.7, scale=0.8),
    "ARMA": sh.ShotNoise(rate=0.2, kernel=sh.ExpSum(weights=[4.0], decays=[1.0])),
}
MODELS = {name: sh.Model(immigration=own, kernel=KERNEL) for name, own in IMMIGRATION.items()}
EACH = 450


def cost_row(job, most, ours, name, other, events):
    """A line of the speed table for a job that may take so many times as long as another."""
    each = [f"{seconds / events * 1e9:,.0f} ns an event" for seconds in (ours, other)]
    figures = each[0], f"{name}: {each[1]}", f"{ours / other:.1f}x the time"
    target = (f"at most {most}x", verdict(ours <= most * other)) if most else ("none", "")
    return [job, *figures, *target, f"{ours.cores:.1f}, {other.cores:.1f}"]


def runs(keys, pace, rounds):
    """The seconds for each family's simulated keys, which go so many times as fast as its model."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def run(name):
            pipeline = sh.Pipeline(folder / f"{name}.csv", MODELS[name], key="id", learn="online")
            asyncio.run(pipeline.run(folder / "out.jsonl"))

        for name, model in MODELS.items():
            own = sh.simulate(model, keys * EACH / 1.8, seed=1)[: keys * EACH].reshape(keys, EACH)
            times, names = (own - own[:, :1]).ravel() / pace, np.repeat(np.arange(keys), EACH)
            pl.DataFrame({"time": times, "id": names}).sort("time").write_csv(
                folder / f"{name}.csv"
            )
        return race({name: partial(run, name) for name in MODELS}, rounds)[0]


def learning_keys():
    seconds, job = runs(1000, 1, 2), "online EM on 1,000 {} keys of 450 events"
    return [
        cost_row(job.format(name), 8, seconds[name], "Hawkes keys", seconds["Hawkes"], 1000 * EACH)
        for name in ("renewal", "ARMA")
    ]


def learning_keys_that_differ():
    """Each key's learnt model takes over, and then needs tables of its own."""
    seconds, job = runs(200, 3, 1), "the same on 200 {} keys at three times the model's pace"
    return [
        cost_row(
            job.format(name), None, seconds[name], "Hawkes keys", seconds["Hawkes"], 200 * EACH
        )
        for name in ("renewal", "ARMA")
    ]


def learning_update():
    def each(new, model, times):
        state = new(model)
        for time in times:
            state.update(time)

    rows = []
    for name, model in MODELS.items():
        times = sh.simulate(model, 5000, seed=1).tolist()
        seconds = race({new: partial(each, new, model, times) for new in (sh.OnlineEM, sh.track)})[
            0
        ]
        job, learnt, frozen = f"{name}, P = 2: `OnlineEM.update`", *seconds.values()
        rows.append(cost_row(job, None, learnt, "frozen", frozen, len(times)))
    return rows


JOBS = [learning_keys, learning_keys_that_differ, learning_update]

if __name__ == "__main__":
    header = ["job", "streamhawkes", "beside", "ratio", "target", "verdict", "cores used"]
    print(markdown(header, [row for job in JOBS for row in job()]))
