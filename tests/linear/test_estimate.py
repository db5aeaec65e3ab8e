from itertools import pairwise

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.linear import CovarianceEstimator, fit_linear
from streamhawkes.linear._pairs import PairCounts
from streamhawkes.model._predictor import LinearPredictor

import naive_linear
from support import hawkes, real_data

MODEL = hawkes(1.0, [0.5], [2.0])


@pytest.mark.parametrize("step", [0.013, 0.7])
def test_the_pair_counts_equal_products_of_centred_bins(step):
    rng, counts, realisations = np.random.default_rng(1), PairCounts(8 * step, 8, 2), []
    for duration in (30.3, 2.2, 11.0):
        times = np.sort(rng.uniform(0.01, duration - 0.01, int(9 * duration))).round(2)
        codes = rng.integers(2, size=len(times))
        realisations.append((times, codes, duration))
        counts.begin(0.0)
        counts.add(times, codes, duration)
    expected = naive_linear.binned_covariance(realisations, counts.step, 8, 2)
    assert counts.covariance().values == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_batches_and_a_checkpoint_give_the_fit_of_one_pass():
    events = sh.simulate(naive_linear.TWO_TYPES, end=6000, seed=1)
    times, types = events.times.round(3), events.types
    kept = np.sort(np.unique(np.c_[times, events.codes], axis=0, return_index=True)[1])
    times, types = times[kept], types[kept]
    inside_ties = np.flatnonzero(np.diff(times) == 0) + 1
    cuts = np.sort(np.r_[0, 1, 1, inside_ties, 20_000, len(times)])
    estimator = CovarianceEstimator(3.0, types=("a", "b"))
    for first, last in pairwise(cuts):
        estimator.update(times[first:last], types[first:last])
        snapshot, estimator = estimator.snapshot(), CovarianceEstimator(3.0, types=("a", "b"))
        estimator.restore(snapshot)
    assert len(inside_ties) > 10
    assert estimator.fit().predictor == fit_linear(times, 3.0, types=types).predictor


def test_short_realisations_are_corrected_for_their_edges():
    times = sh.simulate(MODEL, end=6000, seed=2, burn_in=50)
    pieces = np.split(times % 3, np.searchsorted(times, np.arange(3, 6000, 3)))
    cut = fit_linear(pieces, 2.0, start=0, end=3, steps=4)
    whole = fit_linear(times, 2.0, start=0, end=6000, steps=4)
    # Without the correction, the last lag would lose half of its pairs: an error of 2.3.
    assert cut.covariance == pytest.approx(whole.covariance, abs=0.2)


@pytest.mark.parametrize("solver", ["whittle", "forward-euler", "rk2"])
def test_a_two_type_kernel_is_recovered_from_events(solver):
    model, lags = naive_linear.TWO_TYPES, np.linspace(0, 3, 301)
    fit = fit_linear(sh.simulate(model, end=1e5, seed=3), 3.0, solver)
    assert fit.types == ("a", "b")
    assert np.sqrt(np.mean((fit.kernel(lags) - model.kernel(lags)) ** 2)) < 0.015
    assert fit.intercept == pytest.approx([0.5, 1.5], rel=0.05)


@pytest.mark.slow
def test_the_chosen_support_follows_the_dependence():
    assert 2 < fit_linear(sh.simulate(MODEL, end=5e4, seed=4)).support < 10
    echo = sh.Histogram(edges=[0, 40, 41], weights=[0.0, 0.4])
    model = sh.Model(immigration=sh.Poisson(rate=1.0), kernel=echo)
    assert 41 < fit_linear(sh.simulate(model, end=2e4, seed=4)).support < 170
    for seed in range(5):
        fit = fit_linear(np.random.default_rng(seed).exponential(size=20_000).cumsum())
        assert fit.support == pytest.approx(1 / fit.mean_rate)


@pytest.mark.parametrize("unit", [2.0**-30, 1e3])
@pytest.mark.slow
def test_the_fit_does_not_depend_on_the_time_unit(unit):
    times = sh.simulate(MODEL, end=5000, seed=5)
    plain, scaled = fit_linear(times), fit_linear(times * unit)
    assert scaled.lags == pytest.approx(plain.lags * unit, rel=1e-12, abs=0)
    assert scaled.kernel(scaled.lags) * unit == pytest.approx(plain.kernel(plain.lags), abs=1e-3)


def test_a_coarse_clock_is_not_taken_for_a_kernel():
    times = np.unique(sh.simulate(MODEL, end=2e4, seed=6).round(2))
    assert fit_linear(times, 1.0).lags[1] >= 0.02 - 1e-9


def test_a_negative_kernel_is_recovered():
    lags = np.linspace(0, 2, 201)
    truth = LinearPredictor.from_kernel(1.0, naive_linear.damped_sine, 3.0)
    fit = fit_linear(naive_linear.simulate_signed(truth, 3e5, seed=7)[0], 2.0)
    # Each term of a series adds about 1 / T to the squared error, and this curve needs a dozen.
    error = np.trapezoid((fit.kernel(lags) - truth.kernel(lags)) ** 2, lags)
    assert error < 30 / 3e5
    assert fit.kernel(0.72) < -0.08


def test_the_grasshoppers_refractory_dip_is_found_and_helps_on_held_out_time():
    times = np.loadtxt(real_data("grasshopper_spikes.txt"))
    split = 0.6 * times[-1]
    fit, horizon = fit_linear(times[times < split]), 5000.0
    assert (fit.kernel([500, 1500, 2500]) < -fit.mean_rate).all()
    for at in (times[times > split][:-3], np.linspace(split, times[-1] - horizon, 4000)):
        seen = naive_linear.counts_after(times, at, horizon)
        linear = np.mean((seen - fit.count(times, at, horizon)) ** 2)
        assert linear < 0.95 * np.mean((seen - fit.mean_rate * horizon) ** 2)


@pytest.mark.parametrize("times", [np.arange(500.0), [0.0, 1.0, 3.0], np.geomspace(1, 1e9, 300)])
def test_degenerate_events_still_give_finite_forecasts(times):
    fit = fit_linear(times)
    assert np.isfinite(fit.count(times, times, 3 * fit.support)).all()
    assert 0 < fit.count_variance(3 * fit.support) < np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1.0, 2.0]}, "two events or more"),
        ({"times": [1.0, 2.0, 2.0, 3.0]}, "ties"),
        ({"support": 50.0}, "longer than every window"),
        ({"support": 0.0}, "positive length"),
        ({"support": 1e-300}, "too short"),
        ({"solver": "euler"}, "unknown solver"),
        ({"steps": 2}, "steps is 2"),
        ({"steps": 10**9}, "at most"),
        ({"times": MODEL, "end": 5.0}, "leave them out"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(sh.InputError, match=message):
        fit_linear(**{"times": [0.0, 1.0, 2.5, 3.0, 7.0], **options})


def test_the_estimator_refuses_what_it_would_misread():
    estimator = CovarianceEstimator(1.0, types=("a", "b"))
    estimator.update([1.0, 2.0], ["a", "b"])
    with pytest.raises(sh.InputError, match="reached already"):
        estimator.update([1.5], ["a"])
    with pytest.raises(sh.InputError, match="unknown type 'c'"):
        estimator.update([3.0], ["c"])
    with pytest.raises(sh.InputError, match="another support"):
        CovarianceEstimator(2.0, types=("a", "b")).restore(estimator.snapshot())


@pytest.mark.slow
def test_many_types_do_not_make_the_support_long():
    weights = np.random.default_rng(0).random((10, 10)) * 0.12
    model = sh.Model(
        immigration=sh.MultiPoisson(types=tuple("abcdefghij"), rates=(0.1,) * 10),
        kernel=sh.MultiExpSum(weights=weights, decays=[2.0]),
    )
    assert 1 < fit_linear(sh.simulate(model, end=2e4, seed=1)).support < 10


def test_a_nearly_periodic_stream_has_a_stable_forecast():
    times = np.cumsum(1 + 1e-3 * np.random.default_rng(0).random(3000))
    fit = fit_linear(times, 6.0, steps=30)
    assert fit.count(times, times[-1], 3000.0) == pytest.approx(3000 / 1.0005, abs=3)
