"""Covariates with shot noise, and under a correction."""

import numpy as np
import polars as pl
import pytest
from covariates.cases import KERNEL, TRUE, records, signal_case

import streamhawkes as sh
from streamhawkes.simulate._covariates import under_covariates

from naive_correction import corrected

SHOTS = sh.Model(
    immigration=sh.ShotNoise(rate=0.2, kernel=sh.ExpSum(weights=[2.0], decays=[6.0])),
    kernel=sh.ExpSum(weights=[0.2], decays=[0.7]),
    effects=TRUE.effects,
)
MODELS = {"shot noise": SHOTS, "corrected": corrected(TRUE)}
FORECASTS = "intensity,expected_wait,expected_count,linear_count,wait_q90,count_q90,p_event"


def test_shot_noise_has_the_likelihood_of_its_piecewise_rate_offline_and_in_a_run():
    _, table = signal_case(300)
    times = sh.simulate(SHOTS, 300, seed=1, covariates=table)
    expected = sh.log_likelihood(under_covariates(SHOTS, table, 0, 300), times)
    assert sh.log_likelihood(SHOTS, times, covariates=table) == pytest.approx(expected)
    scores = records(times, SHOTS, covariates=table, emit="log_score")["log_score"]
    assert scores.sum() == pytest.approx(expected)


@pytest.mark.parametrize("every", [None, 0.7])
@pytest.mark.parametrize("name", MODELS)
def test_a_covariate_that_holds_still_gives_the_records_of_the_rate_that_it_makes(name, every):
    model, (times, _) = MODELS[name], signal_case(60)
    law = model.immigration.model_copy(update={"rate": model.immigration.rate * np.exp(-1.2)})
    plain = model.model_copy(update={"immigration": law, "effects": ()})
    options = {"emit": FORECASTS, "horizon": 2, "every": every}
    found = records(times, model, covariates={"time": [-1], "signal": [-1.5]}, **options)
    expected = records(times, plain, **options).with_columns(linear_count=pl.col("expected_count"))
    assert found[:, 3:].to_numpy() == pytest.approx(expected[:, 3:].to_numpy(), rel=1e-4)


def test_a_fit_of_shot_noise_finds_the_effect():
    _, table = signal_case(1500)
    times = sh.simulate(SHOTS.model_copy(update={"kernel": None}), 1500, seed=2, covariates=table)
    result = sh.fit(times, "neyman-scott", covariates=table)
    for name, value in {"effects[signal]": 0.8, "burst_size": 2}.items():
        low, high = result.interval(name, 0.999)
        assert low < value < high < low + 1
    assert result.converged
    with pytest.raises(sh.InputError, match="`covariates` cannot go with `hidden_immigrants`"):
        sh.fit(times, "arma", covariates=table, observed=False)
    with pytest.raises(sh.InputError, match='cannot go with `family="arma"`'):
        sh.Pipeline(times, result.model, covariates=table, learn="online")


def test_a_corrected_fit_keeps_the_effect_and_its_run_sums_to_its_likelihood():
    times, table = signal_case(1500)
    result = sh.fit(times, covariates=table, correct=True)
    assert result.model.branching_ratio == pytest.approx(KERNEL.branching_ratio, abs=0.07)
    model = corrected(result.model.base)
    scores = records(times, model, covariates=table, emit="log_score")["log_score"]
    assert scores.sum() == pytest.approx(sh.log_likelihood(model, times, covariates=table))
