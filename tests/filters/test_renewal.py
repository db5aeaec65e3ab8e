import math

import numpy as np
import pytest
from scipy import special, stats

import streamhawkes as sh
from streamhawkes._numeric.laws import Law, hazard, hazards
from streamhawkes.filters.renewal import _counts

from naive_renewal import enumerate_immigrants, law_of, unpruned_likelihood
from support import CHECK_EVENTS, assert_mean, first_events, hawkes, ogata, real_data, renewal

LAWS = [
    ("weibull", 0.5, 2.0),
    ("weibull", 0.08, 1.0),
    ("weibull", 6.0, 1.5),
    ("gamma", 0.3, 3.0),
    ("gamma", 25.0, 0.05),
    ("lognormal", 0.3, 1.0),
    ("lognormal", 3.0, 0.5),
]


def test_the_reference_value_is_matched():
    model = renewal("weibull", 0.5, 2, [0.4], [3])
    assert sh.log_likelihood(model, CHECK_EVENTS, 0, 6) == pytest.approx(-7.977520722958, abs=1e-11)


@pytest.mark.parametrize("law", LAWS)
def test_hazards_equal_scipys(law):
    reference = law_of(renewal(*law).immigration)
    ages = reference.ppf(np.r_[np.geomspace(1e-9, 0.5, 200), 1 - np.geomspace(1e-14, 0.5, 200)])
    totals, logs = np.empty((2, len(ages)))
    hazards(Law.named(*law), ages, totals, logs)
    np.testing.assert_allclose(totals, -reference.logsf(ages), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(logs, reference.logpdf(ages) - reference.logsf(ages), 1e-10, 1e-10)


def test_hazards_are_right_where_the_survival_underflows():
    # For a shape of 2, the gamma law's survival is (1 + x) exp(-x).
    assert hazard(Law.named("gamma", 2, 1), 1e6)[0] == pytest.approx(1e6 - math.log1p(1e6), 1e-14)
    total = hazard(Law.named("lognormal", 0.1, 1), 1e6)[0]
    assert total == pytest.approx(-special.log_ndtr(-10 * math.log(1e6)), rel=1e-14)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kernel", [([0.4, 0.3], [3, 0.2]), ([0.0], [1]), (None,)])
def test_likelihood_and_smoothed_probabilities_equal_enumeration(law, kernel):
    model = renewal(*law, *kernel)
    value, vectors, chances = enumerate_immigrants(model, CHECK_EVENTS, 0, 6)
    assert sh.log_likelihood(model, CHECK_EVENTS, 0, 6) == pytest.approx(value, rel=1e-10)
    smoothed = sh.decluster(model, CHECK_EVENTS, 0, 6).p_immigrant
    np.testing.assert_allclose(smoothed, chances @ vectors, atol=1e-10)


@pytest.mark.parametrize("law", [("weibull", 0.5, 1), ("weibull", 3, 1), ("lognormal", 1, 1)])
@pytest.mark.parametrize("decay", [3.0, 1e-6])
def test_a_gap_of_a_million_scales_equals_enumeration(law, decay):
    model, times = renewal(*law, [0.5], [decay]), [*CHECK_EVENTS[:5], 1e6, 1e6 + 0.5]
    value = enumerate_immigrants(model, times, 0, 1e6 + 1)[0]
    assert sh.log_likelihood(model, times, 0, 1e6 + 1) == pytest.approx(value, rel=1e-10)
    state = sh.track(model, 0)
    state.update_many(times[:5])
    later = state.at(1e6)
    assert 0 < later.expected_wait() < math.inf
    assert 0 < later.expected_count(1.0) < math.inf


def test_sampled_immigrant_vectors_have_the_enumerated_law():
    model, times = renewal("weibull", 2.0, 1.0, [0.6], [1.5]), CHECK_EVENTS[:5]
    _, vectors, chances = enumerate_immigrants(model, times, 0, 3)
    draws = sh.decluster(model, times, 0, 3).sample_immigrants(4000, seed=1)
    counts = (draws[:, None] == vectors).all(axis=2).sum(axis=0)
    possible = chances > 0
    assert counts[~possible].sum() == 0
    assert stats.chisquare(counts[possible], 4000 * chances[possible]).pvalue > 0.001


def test_the_last_immigrant_has_the_enumerated_law():
    model, state = renewal("gamma", 2.0, 1.0), sh.track(renewal("gamma", 2.0, 1.0), 0)
    state.update_many(CHECK_EVENTS)
    _, vectors, chances = enumerate_immigrants(model, CHECK_EVENTS, 0, 5.1)
    times, found = state.last_immigrant()
    expected = np.bincount(7 - vectors[:, ::-1].argmax(axis=1), chances)
    np.testing.assert_allclose(times, CHECK_EVENTS[-len(times) :])
    np.testing.assert_allclose(found, expected[-len(times) :], atol=1e-12)


@pytest.mark.parametrize("law", ["weibull", "gamma"])
def test_shape_one_is_the_hawkes_process(law):
    plain = hawkes(0.5, [0.6], [3])
    states = sh.track(plain, 0), sh.track(renewal(law, 1, 2, [0.6], [3]), 0)
    expected, found = (state.update_many(first_events(plain, 500, seed=1)) for state in states)
    for name in ("intensity", "residual", "log_score", "p_immigrant"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-9, 1e-11)
    for forecast in (lambda s: s.expected_wait(), lambda s: s.expected_count(7.0)):
        assert forecast(states[1]) == pytest.approx(forecast(states[0]), rel=1e-6)


@pytest.mark.parametrize("horizon", [0.01, 1.0, 30.0, 3000.0])
def test_the_count_equals_the_renewal_function(horizon):
    sums = np.arange(1, 20_000)
    expected = stats.gamma.cdf(horizon, 0.4 * sums, scale=2).sum()
    found = sh.track(renewal("gamma", 0.4, 2, None), 0).expected_count(horizon)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("shape", [200, 1000])
def test_a_clockwork_law_forecasts_as_its_samples_do_even_when_overdue(shape):
    state = sh.track(renewal("weibull", shape, 1, [0.3, 0.3], [1, 100]), 0)
    state.update_many([0.4, 0.55, 1.4, 2.6])
    for moment in (state, state.at(40)):
        counts = [len(path) for path in moment.sample_paths(3.5, 5000, seed=1)]
        assert_mean(counts, moment.expected_count(3.5))
    assert state.at(40).expected_wait() < 1e-100


def test_an_overdue_wait_is_the_inverse_of_the_hazard():
    overdue = sh.track(renewal("weibull", 3, 1, None), 0).at(1e6)
    assert overdue.expected_wait() == pytest.approx(1 / 3e12, rel=1e-6, abs=0)


@pytest.mark.parametrize("law", [("lognormal", 0.1, 5), ("weibull", 15, 5)])
def test_pruning_keeps_the_likelihood_of_events_that_fit_badly(law):
    model, times = renewal(*law, [0.5], [50]), first_events(hawkes(0.5, [0.5], [4]), 81, seed=1)
    expected = unpruned_likelihood(model, times)
    assert sh.log_likelihood(model, times, start=0) == pytest.approx(expected, rel=1e-10)


def test_the_hazard_at_age_zero_is_infinite_and_nothing_is_nan():
    state = sh.track(renewal("weibull", 0.5, 2))
    assert state.update(3.0) == state.intensity() == math.inf
    assert math.isfinite(state.intensity(3.001) + state.expected_wait() + state.expected_count(1))


def test_the_cap_bounds_the_state_at_almost_no_cost():
    model = renewal("weibull", 0.5, 1.0, [0.9], [1.0])
    times, capped, free = (
        first_events(model, 4000, 1),
        sh.track(model, 0),
        sh.track(model, 0, max_candidates=None),
    )
    most, loss = np.zeros(2), 0.0
    for part in np.split(times, 40):
        loss += free.update_many(part).log_score.sum() - capped.update_many(part).log_score.sum()
        most = np.maximum(most, [len(state.last_immigrant()[0]) for state in (capped, free)])
    assert most[0] == 256 < most[1]
    assert abs(loss) / len(times) < 1e-4


def test_a_state_counts_as_simulation_from_the_start_does():
    model, rng = renewal("weibull", 3.0, 1.0), np.random.default_rng(0)
    counts = [len(sh.simulate(model, 2.5, seed=rng)) for _ in range(3000)]
    assert_mean(counts, sh.track(model, 0).expected_count(2.5))


@pytest.mark.parametrize("shape", [0, -1, math.nan, 1e-4, 1e9])
def test_an_invalid_shape_is_refused(shape):
    with pytest.raises(ValueError, match="shape"):
        sh.Renewal(law="weibull", shape=shape, scale=1)


@pytest.mark.parametrize(
    ("shape", "scale", "delay", "weight", "expected", "digits"),
    [
        (0.5, 20, 1000, 0.5, -2323.764741621, 1e-8),
        (2, 150, 10, 0.4, -2425.516107771, 1e-8),
        (0.314, 22.2, 1266, 0.512, -2252.905965381, 1e-8),
        # These three are optima whose parameters were published to five digits.
        (0.31436, 22.260, 1287.6, 0.51187, -2252.904114516, 1e-6),
        (0.73288, 73.247, 0.34564, 0.17527, -2277.585429204, 1e-6),
        (1, 103.424, 1.62988, 0.29807, -2283.767987097, 1e-6),
    ],
)
def test_ogatas_likelihoods_match_rhawkes(shape, scale, delay, weight, expected, digits):
    model = renewal("weibull", shape, scale, [weight], [1 / delay])
    assert sh.log_likelihood(model, ogata(), 0, 35064) == pytest.approx(expected, abs=digits)


def test_ogatas_residuals_and_hazards_match_rhawkes():
    state = sh.track(renewal("weibull", 0.314, 22.2, [0.512], [1 / 1266]), 0)
    uniforms = -np.expm1(-state.update_many(ogata()).residual)
    published = np.loadtxt(real_data("ogata_quakes_rosenblatt.csv"), skiprows=1)
    np.testing.assert_allclose(uniforms, published, atol=1e-9)
    hazards = [0.003572661415, 0.003546862690, 0.003305055857, 0.001769421108]
    np.testing.assert_allclose(state.intensity(35064 + np.array([1, 10, 100, 1000])), hazards, 1e-9)


@pytest.mark.parametrize(("law", "shape"), [("weibull", 0.7), ("gamma", 3.0), ("lognormal", 0.8)])
@pytest.mark.parametrize("horizon", [0.3, 5.0, 1e6])
def test_the_count_on_log_grids_is_that_from_every_cell(law, shape, horizon, monkeypatch):
    tables = sh.track(renewal(law, shape, 1.0, [0.3, 0.2], [2.0, 1e9]))._tables
    parts, ages = (tables.law, tables.kernel.response, horizon), np.array([0, 1e-6, 0.5, 3, 200])
    on_grids = _counts.Counts(*parts).at(ages)
    monkeypatch.setattr(_counts, "_bulk", lambda _: np.array([1.0]))  # As if the law were sharp.
    np.testing.assert_allclose(on_grids, _counts.Counts(*parts).at(ages), rtol=1e-5)
