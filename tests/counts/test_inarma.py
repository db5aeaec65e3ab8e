"""INARMA count series."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, stats

import streamhawkes as sh
from streamhawkes import counts
from streamhawkes.counts import INARMA, _likelihood

import naive
from naive_arma import arma
from support import assert_mean, hawkes, real_data

MODEL = INARMA(rate=0.6, ar=[0.3, 0.1], ma=[1.2, 0.5])
FEW = [1, 3, 0, 2, 4, 1, 2]
MODELS = [MODEL, INARMA(rate=2, ar=[0.6]), INARMA(rate=0.4, ma=[2, 0, 1])]


def enumerated(model, series, before=0.0):
    """The probability of the counts with each possible series of immigrants."""
    x, found = [before] * 3 + list(series), {}
    for hidden in itertools.product(*(range(count + 1) for count in series)):
        e, chance = [model.rate * (before > 0)] * 3 + list(hidden), 1.0
        for i in range(3, len(x)):
            mean = sum(w * x[i - 1 - j] for j, w in enumerate(model.ar))
            mean += sum(w * e[i - 1 - k] for k, w in enumerate(model.ma))
            for count, expected in ((e[i], model.rate), (x[i] - e[i], mean)):
                chance *= expected**count * math.exp(-expected) / math.factorial(count)
        found[hidden] = chance
    return found


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("past", ["empty", "mean"])
def test_the_likelihood_and_its_gradient_equal_enumeration(model, past):
    expected = math.log(sum(enumerated(model, FEW, np.mean(FEW) * (past == "mean")).values()))
    assert counts.log_likelihood(model, FEW, past=past) == pytest.approx(expected, abs=1e-12)
    series = _likelihood.Series(FEW, len(model.ar), len(model.ma), past)
    point = _likelihood.point_of(model) + 0.01
    slopes = naive.slope(lambda at: series.expect(at)[0], point)
    np.testing.assert_allclose(np.subtract(*series.expect(point)[1:]), slopes, atol=1e-6)


@pytest.mark.slow
def test_particles_estimate_the_exact_likelihood(monkeypatch):
    series = counts.simulate(MODEL, 60, seed=1)
    exact = counts.log_likelihood(MODEL, series)
    monkeypatch.setattr(_likelihood, "MAX_WORK", 0)
    ratios = [math.exp(counts.log_likelihood(MODEL, series, seed=s) - exact) for s in range(20)]
    assert 0 < np.std(ratios) < 0.3
    assert_mean(ratios, 1)


def test_an_outlier_has_a_finite_likelihood():
    expected = stats.poisson(1).logpmf(2000) - 1 - 2000 * 0.5
    found = counts.log_likelihood(INARMA(rate=1, ma=[0.5]), [2000, 0])
    assert found == pytest.approx(expected, rel=1e-12)


def test_the_measles_fit_is_the_published_one():
    series = np.loadtxt(real_data("measles_weekly.csv"), delimiter=",", skiprows=1, usecols=-1)
    result = counts.fit(series, p=1)
    # The published coefficient is 1e-4 short of the maximum, where both scores vanish.
    assert (result.model.rate, *result.model.ar) == pytest.approx((0.8236, 0.5371), abs=2e-4)
    assert result.log_likelihood > counts.log_likelihood(INARMA(rate=0.8236, ar=[0.5371]), series)
    earlier = np.r_[0, series[:-1]]
    misses = series / (result.model.rate + result.model.ar[0] * earlier) - 1
    assert (misses.sum(), misses @ earlier) == pytest.approx((0, 0), abs=1e-4)
    assert result.log_likelihood == pytest.approx(-577.3915, abs=1e-4)
    assert result.converged
    assert counts.fit(series, 1, 1).log_likelihood >= result.log_likelihood - 1e-6


@pytest.mark.slow
def test_a_fit_recovers_the_parameters_within_its_errors():
    true = INARMA(rate=0.4, ar=[0.4], ma=[1.5, 0.7])
    series = counts.simulate(true, 2000, seed=1)
    result = counts.fit(series, 1, 2)
    errors = np.array(list(result.standard_errors.values()))
    misses = _likelihood.point_of(result.model) - _likelihood.point_of(true)
    assert (result.method, result.converged) == ("mle", True)
    assert (np.abs(misses) < 4 * errors).all()
    assert (errors < [0.05, 0.05, 0.2, 0.2]).all()
    assert result.aic < counts.fit(series, 3).aic
    sampled = counts.fit(series, 1, 2, method="mcem", seed=1)
    assert (sampled.method, sampled.converged) == ("mcem", True)
    assert result.log_likelihood - 0.2 < sampled.log_likelihood <= result.log_likelihood


@pytest.mark.slow
def test_counts_too_large_to_sum_over_are_fitted_by_mcem():
    true = INARMA(rate=3.0, ar=[0.3], ma=[1.0, 0.8, 0.6, 0.4])
    series = counts.simulate(true, 400, seed=1)
    result = counts.fit(series, 1, 4, seed=1)
    assert result.method == "mcem"
    assert 0 < result.log_likelihood_error < 1
    assert result.log_likelihood > counts.log_likelihood(true, series, seed=1) - 1
    with pytest.raises(sh.InputError, match="mcem"):
        counts.fit(series, 1, 4, method="mle")


@pytest.mark.parametrize("model", MODELS)
def test_the_mean_and_the_correlations_are_those_of_simulated_counts(model):
    blocks = counts.simulate(model, 400_000, seed=1, burn_in=100).reshape(20, -1)
    assert_mean(blocks.mean(axis=1), model.mean)
    for function in (counts.acf, counts.pacf):
        found = np.array([function(block, 5) for block in blocks])
        for lag in range(1, 6):
            assert_mean(found[:, lag], function(model, 5)[lag])


def test_partial_correlations_end_the_best_linear_predictors():
    correlations = counts.acf(MODEL, 6)
    lasts = [
        linalg.solve_toeplitz(correlations[:k], correlations[1 : k + 1])[-1] for k in (1, 4, 6)
    ]
    np.testing.assert_allclose(counts.pacf(MODEL, 6)[[1, 4, 6]], lasts, atol=1e-12)


def test_a_forecast_is_the_law_of_the_next_count():
    logs = np.array([counts.log_likelihood(MODEL, [*FEW, x]) for x in range(60)])
    law = np.exp(logs - counts.log_likelihood(MODEL, FEW))
    found = counts.forecast(MODEL, FEW, 80, level=0.8, seed=1)
    assert found.mean[0] == pytest.approx(law @ np.arange(60))
    assert [found.lower[0], found.upper[0]] == np.searchsorted(law.cumsum(), [0.1, 0.9]).tolist()
    assert found.mean[-1] == pytest.approx(MODEL.mean)


def test_binned_events_have_the_correlations_of_the_converted_model():
    model = arma(0.2, 3.0, 1.0, [0.4], [2.0])
    converted = counts.from_model(model, 0.05)
    assert converted.mean == pytest.approx(model.mean_rate * 0.05)
    binned = counts.bin_events(sh.simulate(model, 1e5, seed=1), 0.05, 0, 1e5)
    # Children in their parent's bin are moved to the next, so the first lags are off.
    np.testing.assert_allclose(counts.acf(binned, 60)[3:], counts.acf(converted, 60)[3:], atol=0.02)


@pytest.mark.parametrize("model", [*MODELS, INARMA(rate=1)])
def test_a_model_comes_back_from_its_point_process(model):
    back = counts.from_model(counts.to_model(model, 0.25), 0.25)
    np.testing.assert_allclose(_likelihood.point_of(back), _likelihood.point_of(model), atol=1e-14)


def test_bins_lose_no_event_and_keep_their_edges():
    assert counts.bin_events([0.0, 0.3, 0.3, 0.5], 0.1).tolist() == [1, 0, 0, 2, 1]
    assert counts.bin_events([], 2, 0, 3).tolist() == [0, 0]
    assert counts.bin_events([1.7e9 + 0.5], 60).tolist() == [1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: counts.fit([1, 2.5, 3, 4]), r"counts\[1\] is 2.5"),
        (lambda: counts.fit([1, -2, 3, 4]), r"counts\[1\]"),
        (lambda: counts.fit([1, math.nan, 3]), "finite"),
        (lambda: counts.fit([0] * 9), "every count is 0"),
        (lambda: counts.fit([1, 2], 1, 1), "too few"),
        (lambda: counts.fit(FEW, past="none"), "choose from"),
        (lambda: counts.acf([2] * 30), "never change"),
        (lambda: counts.acf(FEW), "only 7 counts"),
        (lambda: counts.acf(INARMA(rate=1, ar=[1.0])), "below 1"),
        (lambda: counts.bin_events([1, 5], 1, 0, 4), r"times\[1\]"),
        (lambda: counts.bin_events([1, 5], 0), "positive"),
        (lambda: counts.bin_events([1, 5], 1e-12), "wider"),
        (lambda: counts.simulate(INARMA(rate=1, ar=[2.0]), 500), "fewer bins"),
        (lambda: counts.simulate(hawkes(1, [0.5], [1]), 5), "from_model"),
        (lambda: counts.from_model(arma(marks="exponential"), 1), "no marks"),
        (lambda: counts.forecast(INARMA(rate=0, ma=[1]), FEW), "cannot have made"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
