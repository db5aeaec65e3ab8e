"""Simulated events whose rate follows covariates."""

import asyncio
from functools import cache

import numpy as np
import polars as pl
from scipy.signal import lfilter

import streamhawkes as sh

KERNEL = sh.ExpSum(weights=[0.3], decays=[2.0])
TRUE = sh.Model(
    immigration=sh.Poisson(rate=1.0),
    kernel=KERNEL,
    effects=[sh.Effect(column="signal", coefficient=0.8)],
)


@cache
def signal_case(end=8000, seed=0):
    """Event times, and the table of a signal that wanders with a spread of 1."""
    noise = np.random.default_rng(seed).standard_normal(end // 5)
    signal = lfilter([0.6], [1, -0.8], noise)
    table = pl.DataFrame({"time": np.arange(len(signal)) * 5.0, "signal": signal})
    return sh.simulate(TRUE, end, seed=seed, covariates=table), table


def one_feed(times, table, **columns):
    """The events as trades, among quotes that bring the table's values."""
    trades = pl.DataFrame({"time": times, "kind": "trade", **columns})
    quotes = table.with_columns(kind=pl.lit("quote"))
    return pl.concat([quotes, trades], how="diagonal").sort("time", maintain_order=True)


def mixed_case(rate):
    """A number with limits and gaps, and a category. Some values come at the times of events."""
    rng = np.random.default_rng(5)
    times = np.sort(rng.uniform(0, 59, 70))
    came = np.sort(np.r_[rng.uniform(2, 65, 40), times[5::9]])
    table = {
        "time": came.tolist(),
        "x": [None if rng.random() < 0.3 else float(rng.normal()) for _ in came],
        "sky": [[None, "clear", "rain", "fog"][k] for k in rng.integers(4, size=len(came))],
    }
    effects = [
        sh.Effect(column="x", coefficient=0.7, centre=0.2, low=-1, high=1.2),
        sh.Effect(column="sky", category="rain", coefficient=-0.9, centre=0.25),
    ]
    model = sh.Model(immigration=sh.Poisson(rate=rate), kernel=KERNEL, effects=effects)
    return model, times, table


def typed_case(model, count):
    """The model with two types that differ in an effect, and so many events' types."""
    rate, (number, category) = model.immigration.rate, model.effects
    other = 0.4 if isinstance(rate, float) else rate.model_copy(update={"rates": rate.rates[::-1]})
    typed = sh.Model(
        immigration=sh.MultiPoisson(types=["a", "b"], rates=[rate, other]),
        kernel=sh.MultiExpSum(weights=[[[0.3], [0.1]], [[0.2], [0.1]]], decays=[[[2.0]] * 2] * 2),
        effects=[number.model_copy(update={"coefficient": (0.7, -0.4)}), category],
    )
    return typed, np.random.default_rng(1).choice(["a", "b"], count).tolist()


def records(source, model, **options):
    async def collect():
        return [batch.frame async for batch in sh.Pipeline(source, model, **options).batches()]

    return pl.concat(frame for frame in asyncio.run(collect()) if len(frame))


def two_keys(end=300):
    feeds = [one_feed(*signal_case(end, seed)).with_columns(key=seed) for seed in (1, 2)]
    return pl.concat(feeds).sort("time", maintain_order=True)
