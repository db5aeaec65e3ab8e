"""The parts of one total's forecast, each against its slow twin or its guarantee."""

import numpy as np
import pytest
from scipy import stats

from streamhawkes import adaptive
from streamhawkes.adaptive import SERIES, Batch, Forecasts, Target, even_paces, scores_of
from streamhawkes.adaptive._law import Law, score_of, totals_at
from streamhawkes.adaptive._recent import SPANS
from streamhawkes.adaptive._regression import FEATURES, regress

import naive_adaptive

LEVELS = np.array([0.1, 0.5, 0.9, 0.99])


def follow(kind, elapsed, amounts, horizon, widths=(), rows=None):
    """One key without a rhythm or a first opinion: its state, means and quantiles."""
    size, rows = len(elapsed), np.zeros(1, SERIES) if rows is None else rows
    elapsed, widths, nans = np.array(elapsed, float), np.array(widths, float), np.full(size, np.nan)
    batch = Batch(kind, np.zeros(size, np.int64), elapsed, widths, np.zeros(size, bool), True)
    target = Target(np.array(amounts, float), True, np.full(size, float(horizon)), nans, False)
    out = Forecasts(nans.copy(), np.zeros(0), scores_of(LEVELS), np.full((4, size), np.nan))
    adaptive.follow_series(rows, batch, even_paces(1, size), 0, target, out)
    return rows, out.means, out.quantiles.T


def of_events(times, horizon):
    return follow(adaptive.EVENTS, np.diff(times, prepend=times[0]), np.ones(len(times)), horizon)


def of_bins(counts, elapsed=None):
    ones = np.ones(len(counts))
    return follow(adaptive.BINS, ones if elapsed is None else elapsed, counts, 1, ones)


def quantiles(law):
    totals_at(law, scores := scores_of(LEVELS))
    return scores


@pytest.mark.parametrize(("mean", "dispersion"), [(0.01, 1.2), (2, 1.0001), (4, 30), (29, 3)])
def test_a_small_count_is_negative_binomial(mean, dispersion):
    law, exact = (
        Law(float(mean), float(dispersion), True),
        stats.nbinom(mean / (dispersion - 1), 1 / dispersion),
    )
    np.testing.assert_array_equal(quantiles(law), exact.ppf(LEVELS))
    for count in exact.ppf(LEVELS):
        expected = stats.norm.ppf(exact.cdf(count) - 0.75 * exact.pmf(count))
        assert score_of(law, count, 0.25) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("mean", "dispersion"), [(200, 2), (500, 100), (3e9, 1e7)])
def test_a_large_count_is_close_to_it(mean, dispersion):
    exact = stats.nbinom(mean / (dispersion - 1), 1 / dispersion)
    found = quantiles(Law(float(mean), float(dispersion), True))
    np.testing.assert_allclose(found, exact.ppf(LEVELS), atol=0.1 * exact.std())


@pytest.mark.parametrize("mean", [5.0, 300.0])
def test_a_sums_score_undoes_its_quantile(mean):
    law = Law(mean, 2.0, False)
    scores = [score_of(law, total, 0.5) for total in quantiles(law)]
    np.testing.assert_allclose(scores, scores_of(LEVELS), atol=1e-3)


def test_the_recent_totals_are_the_direct_sums():
    times = np.cumsum(np.random.default_rng(0).exponential(1, 500))
    recent = of_events(times, 3)[0]["recent"][0]
    observed, busy = naive_adaptive.decayed(times / 3, times[-1] / 3, SPANS)
    np.testing.assert_allclose(recent["observed"], observed, rtol=1e-9)
    np.testing.assert_allclose(recent["busy"], busy, rtol=1e-9)


def test_the_regression_takes_a_kalman_step():
    regression = of_events(np.arange(2.0), 100)[0]["regression"][0]
    features = np.random.default_rng(0).normal(size=FEATURES).astype(np.float32)
    weights, covariance = naive_adaptive.kalman_step(
        regression["weights"], regression["covariance"], features.astype(float), 0.2, 0.3 / 0.5
    )
    regress(regression, features, 0.2, 0.3, 0.5, np.inf)
    np.testing.assert_allclose(regression["weights"], weights, atol=1e-9)
    np.testing.assert_allclose(regression["covariance"], covariance, atol=1e-9)


def test_waiting_forecasts_hold_what_has_come_since_and_stand_for_all():
    times = np.cumsum(np.random.default_rng(1).exponential(1, 20_000))
    rows = of_events(times, 200)[0]
    pending = rows["pending"][0]
    waiting = pending["forecasts"][: pending["waiting"]]
    made_at = times[-1] - 200 * (1 - waiting["left"])
    assert len(waiting) >= 2
    assert waiting["total"].tolist() == naive_adaptive.outcomes(times, made_at + 1e-6, 200).tolist()
    usual = rows["forecasts_made"] / rows["horizons_covered"]
    assert usual[0] == pytest.approx(200, rel=0.1)


def _feeds():
    rng, size = np.random.default_rng(0), 20_000
    return {
        "heavy tail": np.floor(50 * rng.pareto(1.5, size)),
        "two states": rng.poisson(np.where(rng.random(size) < 0.5, 50, 5000)),
        "steady": rng.integers(990, 1010, size),
        "billions": rng.gamma(50, 1e8, size).round(),
        "wandering": rng.poisson(np.exp(8 + np.sin(np.cumsum(rng.normal(0, 0.1, size))) * 3)),
    }


@pytest.mark.parametrize("name", _feeds())
def test_bounds_are_missed_at_their_stated_rate_whatever_the_law(name):
    counts = _feeds()[name]
    bounds, came = of_bins(counts)[2][:-1], counts[1:, None]
    assert (np.diff(bounds) >= 0).all()
    slack = 4 * np.sqrt(LEVELS * (1 - LEVELS) / len(came))
    assert ((came > bounds).mean(axis=0) <= 1 - LEVELS + slack).all()
    assert ((came >= bounds).mean(axis=0) >= 1 - LEVELS - slack).all()


def test_a_missing_bin_is_not_a_zero():
    rng = np.random.default_rng(0)
    elapsed = rng.choice([1, 1, 1, 2, 5], 3000)
    elapsed[2000] = 1e6
    means = of_bins(rng.poisson(100, 3000), elapsed)[1]
    assert means[100:][elapsed[100:] > 1].mean() == pytest.approx(100, rel=0.01)
    assert means[2000:2020] == pytest.approx(100, abs=20)  # One bin's deviation is 10.


@pytest.mark.parametrize("upset", [[1e9], [1e5] * 3, [0] * 9000])
def test_a_flood_or_a_silence_is_soon_forgotten(upset):
    rng = np.random.default_rng(0)
    before, after = rng.poisson(20, 1000), rng.poisson(20, 300)

    def loss(counts):
        return naive_adaptive.pinball(after[51:], of_bins(counts)[2][-250:-1], LEVELS)

    assert loss(np.r_[before, upset, after]) < 1.25 * loss(np.r_[before, after])


def test_learning_goes_on_soon_after_a_flood_of_events():
    rng = np.random.default_rng(0)
    calm, flood = rng.uniform(0, 300, 1500), rng.uniform(200, 201, 100_000)
    before, after = (of_events(np.sort(t), 1)[0][0] for t in (calm, np.r_[calm, flood]))
    assert after["age"] > before["age"] - 10
    assert after["forecasts_made"] < 3 * before["forecasts_made"]  # The flood has 100 times more.


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_lasting_change_is_followed(factor):
    counts = np.random.default_rng(0).poisson(np.repeat([2e4, 2e4 * factor], [1000, 100]))
    assert np.median(of_bins(counts)[1][-50:]) == pytest.approx(2e4 * factor, rel=0.25)
