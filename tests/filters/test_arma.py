"""The exact filter for shot-noise immigration."""

import math

import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh
from streamhawkes.filters._posterior import BURST, IMMIGRANT, OFFSPRING
from streamhawkes.filters._updates import Arrivals
from streamhawkes.filters.arma import _run as arma_run
from streamhawkes.filters.arma._polynomials import log_convolve

import naive
from naive_arma import VARIANTS, arma, enumerate_causes, smoothed, untrimmed_log_likelihood
from support import CHECK_EVENTS, assert_mean, first_events, hawkes

every_variant = pytest.mark.parametrize("model", VARIANTS.values(), ids=VARIANTS)
FEW = CHECK_EVENTS[:6]


def streamed(model, times, start, end):
    state = sh.track(model, start)
    return state.update_many(times).log_score.sum() - state.compensator(end)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, -8.273312843335),
        ({"marks": "exponential"}, -8.036212482693),
        ({"marks": "gamma", "mark_shape": 1 + 1e-13}, -8.036212482693),
        ({"observed": False, "background": 0.1}, -7.658425989964),
    ],
)
def test_the_likelihood_has_its_check_values(options, expected):
    found = sh.log_likelihood(arma(**options), CHECK_EVENTS, 0, 6)
    assert found == pytest.approx(expected, abs=1e-11)


@every_variant
@pytest.mark.parametrize("start", [0.0, 0.4])
def test_the_likelihood_and_the_causes_equal_enumeration(model, start):
    expected, causes = enumerate_causes(model, FEW, start, 4.0)
    error = 1e-5 if isinstance(model.kernel, sh.Omori) else 1e-10
    assert sh.log_likelihood(model, FEW, start, 4.0) == pytest.approx(expected, abs=error)
    assert streamed(model, FEW, start, 4.0) == pytest.approx(expected, abs=error)
    found = smoothed(model, FEW, start, 4.0)
    np.testing.assert_allclose(found.p_immigrant, causes["immigrant"], atol=error)
    np.testing.assert_allclose(found.p_offspring, causes["self_excited"], atol=error)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": None},
        {"marks": "exponential"},
        {"marks": "gamma", "mark_shape": 400.0},
        {"observed": False, "background": 0.1},
    ],
    ids=str,
)
@pytest.mark.parametrize("gap", [1e-3, 0.5, 1e6])
def test_bursts_of_a_thousand_and_long_gaps_stay_right(options, gap):
    # With hidden immigrants, quadrature cannot span the longest gap.
    gap = min(gap, 30.0) if "observed" in options else gap
    model = arma(0.01, 1000.0, 1.0, **options)
    times = [0.1, 0.1004, 0.1011, 0.1011 + gap, 0.1019 + gap]
    end = times[-1] + gap
    expected, causes = enumerate_causes(model, times, 0, end)
    assert sh.log_likelihood(model, times, 0, end) == pytest.approx(expected, rel=1e-10)
    assert streamed(model, times, 0, end) == pytest.approx(expected, rel=1e-10)
    found = smoothed(model, times, 0, end)
    np.testing.assert_allclose(found.p_immigrant, causes["immigrant"], atol=1e-8)
    np.testing.assert_allclose(found.p_offspring, causes["self_excited"], atol=1e-8)


@pytest.mark.parametrize("size", [2.5, 1000.0])
def test_hidden_immigrants_add_a_constant_hazard_to_a_long_gap(size):
    model = arma(0.01, size, 1.0, observed=False)
    short, long = (sh.log_likelihood(model, [0.1, gap], 0, gap + 1e-3) for gap in (100, 1e6))
    assert long - short == pytest.approx(-0.01 * -math.expm1(-size) * (1e6 - 100), rel=1e-11)


def test_a_burst_outlives_a_rate_that_has_stopped():
    model = arma(sh.PiecewiseRate(edges=[0, 1, 2], rates=[1, 0]), weights=None)
    times = [0.5, 1e6, 1e6 + 1, 1e6 + 2]
    expected = -1 - 2.5 + sum(math.log(2.5 * 1.3) - 1.3 * (t - 0.5) for t in times[1:])
    assert sh.log_likelihood(model, times, 0, 2e6) == pytest.approx(expected, rel=1e-12)


def test_an_impossible_event_scores_minus_infinity_and_the_state_goes_on():
    state = sh.track(arma(0.0, weights=None), start=0)
    updates = state.update_many([1.0, 2.0])
    assert updates.log_score[0] == -math.inf
    assert np.isfinite([updates.log_score[1], *updates.intensity, *updates.p_immigrant]).all()
    assert (state.expected_wait(), state.p_no_event() > 0) == (math.inf, True)


def test_a_surprising_rush_of_events_does_not_outrun_the_trimming():
    model = arma(1e-3, 2.0, 1.0, weights=None)
    times = 1 + np.arange(80) * 0.01
    expected = untrimmed_log_likelihood(model, times, 3.0, 260)
    assert sh.log_likelihood(model, times, 0, 3.0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_a_simulated_burst_of_a_thousand_has_unit_exponential_residuals():
    model = arma(0.3, 1000.0, 1.0, weights=[0.2])
    times = sh.simulate(model, end=12, seed=4)[:1500]
    assert len(times) == 1500
    residuals = sh.track(model, start=0).update_many(times).residual
    assert stats.kstest(residuals, "expon").pvalue > 0.001


@pytest.mark.parametrize("burst", [None, sh.Omori(weight=0, exponent=2, offset=1)])
def test_bursts_of_size_zero_are_a_hawkes_process(burst):
    plain = hawkes(0.6, [0.4], [3.0])
    times = first_events(plain, 300, seed=1)
    ours, theirs = sh.track(arma(size=0.0, burst=burst), 0), sh.track(plain, 0)
    found, expected = ours.update_many(times), theirs.update_many(times)
    for name in ("intensity", "residual", "log_score", "p_immigrant"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-11)
    assert ours.expected_wait() == pytest.approx(theirs.expected_wait(), rel=1e-8)
    assert ours.expected_count(3) == pytest.approx(theirs.expected_count(3), rel=1e-12)


@every_variant
def test_residuals_of_simulated_events_are_unit_exponential(model):
    residuals = sh.track(model, start=0).update_many(first_events(model, 5000, seed=2)).residual
    assert stats.kstest(residuals, "expon").pvalue > 0.001


@every_variant
def test_true_labels_are_as_frequent_as_the_smoother_says(model):
    times, labels = sh.simulate_labelled(model, end=3000, seed=5)
    found = smoothed(model, times, 0, 3000)
    # Neighbouring labels are dependent, so the error comes from sums over long blocks.
    for name, chances in (("immigrant", found.p_immigrant), ("self_excited", found.p_offspring)):
        misses = ((labels == name) - chances) * (0.5 + chances)
        assert_mean([block.sum() for block in np.array_split(misses, 40)], 0)


@pytest.mark.parametrize("name", ["exponential marks", "contagion"])
def test_joint_draws_of_the_causes_have_the_smoothed_probabilities(name):
    found, rng = smoothed(VARIANTS[name], FEW, 0, 4.0), np.random.default_rng(1)
    draws = np.array([found.sample(rng) for _ in range(1000)])
    bursts = 1 - found.p_immigrant - found.p_offspring
    for cause, chances in {
        IMMIGRANT: found.p_immigrant,
        OFFSPRING: found.p_offspring,
        BURST: bursts,
    }.items():
        np.testing.assert_allclose((draws == cause).mean(axis=0), chances, atol=4 * 0.5 / 1000**0.5)


def forecasts(model, times, cuts):
    state, rows = sh.track(model, start=0), []
    arrivals = Arrivals(np.diff(times, prepend=0.0), times)
    for low, high in zip([0, *cuts], [*cuts, len(times)], strict=True):
        updates, outlook = state.take(arrivals[low:high])
        columns = [outlook.expected_wait(), outlook.expected_count(2.0), updates.log_score]
        rows.append(np.c_[*columns, outlook.inverse_compensator(1.0), outlook.parts()["burst"]])
    return np.vstack(rows)


@every_variant
def test_forecasts_do_not_depend_on_the_batches(model):
    times = first_events(model, 40, seed=1)
    np.testing.assert_array_equal(forecasts(model, times, [1, 2, 17]), forecasts(model, times, []))


@pytest.mark.parametrize("model", [VARIANTS["arma"], arma(0.3, 700.0), VARIANTS["hidden"]])
@pytest.mark.slow
def test_vectors_that_outgrow_their_memory_are_filtered_again(model, monkeypatch):
    times = sh.simulate(model, end=200, seed=1)[:60]
    whole = forecasts(model, times, []), smoothed(model, times, 0, times[-1] + 0.1)
    monkeypatch.setattr(arma_run, "_MOST_KEPT", 300)
    np.testing.assert_array_equal(forecasts(model, times, []), whole[0])
    found = smoothed(model, times, 0, times[-1] + 0.1)
    assert len(found._filtered.run._starts) > 1
    np.testing.assert_allclose(found.p_immigrant, whole[1].p_immigrant, atol=1e-13)


@pytest.mark.parametrize(
    "model",
    [
        *VARIANTS.values(),
        arma(1e-4, 1000.0, 5.0),
        arma(1e-6, 3.0, 1e4, decays=[1e-3]),
        arma(50.0, 2.0, 1e-2, weights=None, observed=False),
    ],
)
@pytest.mark.parametrize("times", [[], [0.01, 0.02, 0.021]])
def test_the_mean_wait_integrates_the_survival(model, times):
    state = sh.track(model, start=0)
    state.update_many(times)
    expected = state.outlook()._integrate_survival(np.arange(1))[0]
    assert state.expected_wait() == pytest.approx(expected, rel=3e-7)


@pytest.mark.parametrize(
    "model", [arma(decay=1.8), arma(decay=3.0), arma(weights=[1.0]), arma(weights=[1.2])]
)
def test_expected_counts_solve_their_differential_equation(model):
    from scipy.linalg import expm

    state = sh.track(model, start=0)
    state.update_many(CHECK_EVENTS)
    (w,), (b,), (a,) = model.kernel.weights, model.kernel.decays, model.immigration.kernel.decays
    parts = state.intensity_parts()
    assert sum(parts.values()) == pytest.approx(state.intensity())
    assert parts["self_excited"] == pytest.approx(
        naive.excitation(model, CHECK_EVENTS, 5.1 + 1e-12)
    )
    pending = state.pending_offspring()
    assert parts["burst"] == pytest.approx(a * pending @ np.arange(len(pending)))
    slopes = [[0, 0, 0, 0], [2.5 * a, -a, 0, 0], [w * b, w * b, w * b - b, 0], [1, 1, 1, 0]]
    for horizon in (1e-6, 0.3, 20.0):
        expected = (expm(np.array(slopes) * horizon) @ [*parts.values(), 0])[3]
        assert state.expected_count(horizon) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "burst", [sh.Omori(weight=2, exponent=2, offset=1), sh.ExpSum(weights=[1, 1], decays=[1, 9])]
)
def test_other_burst_kernels_are_refused_by_name(burst):
    message = f"{type(burst).__name__}.*exponential_bursts.*particle_likelihood"
    for use in (sh.track, lambda model: sh.log_likelihood(model, CHECK_EVENTS)):
        with pytest.raises(sh.ModelError, match=message):
            use(arma(burst=burst))


def test_the_vector_has_a_stated_limit():
    with pytest.raises(sh.ModelError, match="262,144 burst offspring"):
        sh.track(arma(size=1e6))
    state = sh.track(arma(1e9, 1e5, 1e-9, weights=None), start=0)
    with pytest.raises(sh.ModelError, match="262,144 burst offspring"):
        state.update_many(np.arange(1, 9) * 1e-9)
    assert (state.events, state.pending_offspring().tolist()) == (0, [1])


def test_the_convolution_in_logarithms_keeps_every_entry():
    rng = np.random.default_rng(1)
    for spread in (1, 30, 1e4):
        x, y = (np.cumsum(rng.normal(0, spread, size)) for size in (150, 70))
        x[[0, 40]] = -math.inf
        expected = np.full(219, -math.inf)
        for j, value in enumerate(x):
            expected[j : j + 70] = np.logaddexp(expected[j : j + 70], value + y)
        np.testing.assert_allclose(log_convolve(x, y), expected, rtol=1e-13, atol=1e-12)
