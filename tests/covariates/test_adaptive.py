"""The adaptive forecast follows covariates as far as the feed does."""

import numpy as np
import pytest
from covariates.cases import records

import streamhawkes as sh
from streamhawkes.adaptive import SERIES
from streamhawkes.adaptive._covariates import hold_factor, news_in
from streamhawkes.adaptive._recent import SPANS

END = 12_000
SIGNAL = {"time": np.arange(0.0, END, 3), "x": np.random.default_rng(0).choice([-1.0, 1], END // 3)}


def model_of(rate, effect):
    effects = (sh.Effect(column="x", coefficient=effect),)
    return sh.Model(immigration=sh.Poisson(rate=rate), effects=effects)


def test_the_news_is_that_of_direct_sums():
    random, series = np.random.default_rng(1), np.zeros(1, SERIES).view(np.recarray)[0]
    lengths, factors = random.exponential(0.5, 200), random.lognormal(0, 1, 200)
    for length, factor in zip(lengths, factors, strict=True):
        hold_factor(series.covariates, factor, length)
    ages = np.r_[np.cumsum(lengths[::-1])[::-1], 0]
    weights = np.diff(np.exp(-ages / SPANS[:, None]))
    *lately, usual = weights @ factors / weights.sum(axis=1)
    series.recent.busy[:] = SPANS
    due = 2.0 * SPANS[:-1]
    known = np.mean(np.log((np.array(lately) / usual * due + 3) / (due + 3)))
    news = news_in(series.covariates, 5.0, series.recent, 2.0)
    assert news == pytest.approx(np.log(5 / usual) - known, abs=1e-12)


@pytest.mark.parametrize("true_effect", [0.7, 0.0], ids=["holds", "is gone"])
def test_under_a_wrong_model_counts_are_right_at_each_value_of_a_covariate(true_effect):
    times = sh.simulate(model_of(2.0, true_effect), END, seed=1, covariates=SIGNAL)
    options = {"every": 1, "horizon": 1, "emit": "time,expected_count", "forecast": "adaptive"}
    ticks = records(times, model_of(0.3, 0.7), covariates=SIGNAL, **options)[END // 2 : -2]
    at, due = ticks["time"].to_numpy(), ticks["expected_count"].to_numpy()
    came = np.searchsorted(times, at + 1) - np.searchsorted(times, at)
    is_high = SIGNAL["x"][(at // 3).astype(int)] > 0
    # Each half has at least 3,000 events, so its standard error is under 2%.
    assert np.bincount(is_high, came) / np.bincount(is_high, due) == pytest.approx(1, abs=0.06)
