import math

import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh

import naive
from support import CHECK_EVENTS, assert_mean, first_events, hawkes, random_hawkes

ORDERS = range(1, 9)


def after(model, times):
    state = sh.track(model, start=0)
    state.update_many(times)
    return state


def test_the_reference_values_are_matched():
    model = hawkes(0.6, [0.4], [3])
    assert sh.log_likelihood(model, CHECK_EVENTS, 0, 6) == pytest.approx(-6.397156623544, abs=1e-12)
    assert after(model, CHECK_EVENTS).expected_wait() == pytest.approx(1.197414923565, rel=1e-8)


@pytest.mark.parametrize("order", ORDERS)
def test_likelihood_and_intensity_equal_direct_sums(order):
    model = random_hawkes(order, order)
    times = first_events(model, 1100, seed=order)
    end = times[-1] + 3
    expected = naive.log_likelihood(model, times, 0, end)
    assert sh.log_likelihood(model, times, 0, end) == pytest.approx(expected, rel=1e-10)
    state = sh.track(model, start=0)
    updates = state.update_many(times)
    assert updates.log_score.sum() - state.compensator(end) == pytest.approx(expected, rel=1e-10)
    some = np.arange(1, len(times), 7)
    intensities = np.array([naive.intensity(model, times, t) for t in times[some]])
    residuals = [naive.compensator(model, times, times[i - 1], times[i]) for i in some]
    np.testing.assert_allclose(updates.intensity[some], intensities, rtol=1e-10)
    np.testing.assert_allclose(updates.p_immigrant[some] * intensities, model.immigration.rate)
    np.testing.assert_allclose(updates.residual[some], residuals, rtol=1e-9, atol=1e-13)
    assert state.intensity(end) == pytest.approx(naive.intensity(model, times, end), rel=1e-10)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_mean_wait_equals_quadrature(order, seed):
    model = random_hawkes(100 * seed + order, order)
    times = first_events(model, 60, seed)
    assert after(model, times).expected_wait() == pytest.approx(naive.mean_wait(model, times), 1e-7)


@pytest.mark.parametrize("weight", [1e-6, 3, 25, 500])
def test_the_mean_wait_is_right_in_a_flood(weight):
    model, times = hawkes(1e-4, [weight], [1e3]), np.arange(1, 4) * 1e-5
    assert after(model, times).expected_wait() == pytest.approx(naive.mean_wait(model, times), 1e-6)


def test_the_mean_wait_is_not_the_inverse_compensator_at_one():
    state = after(hawkes(0.1, [1.5], [5]), [0.0])
    assert state.inverse_compensator(1) == pytest.approx(0.21, abs=0.005)
    assert state.expected_wait() == pytest.approx(2.33, abs=0.005)


@pytest.mark.parametrize("order", [1, 3, 8])
@pytest.mark.parametrize("horizon", [1e-5, 1.0, 1e4])
def test_the_expected_count_solves_its_differential_equation(order, horizon):
    model = random_hawkes(order, order)
    times = first_events(model, 50, seed=1)
    expected = naive.expected_count(model, times, horizon)
    assert after(model, times).expected_count(horizon) == pytest.approx(expected, rel=1e-7)


def test_the_critical_count_grows_with_the_square_of_the_horizon():
    model = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=sh.Critical(weights=[1], decays=[3]))
    # The mean intensity is mu + b A + mu b t.
    assert after(model, [0.0]).expected_count(10) == pytest.approx(3.5 * 10 + 1.5 * 50, rel=1e-12)


def test_an_explosive_count_overflows_to_infinity_and_not_nan():
    assert after(hawkes(1, [2, 0], [5, 1]), [1.0]).expected_count(1e4) == math.inf


def test_without_immigration_there_may_be_no_next_event():
    kernel = sh.Critical(weights=[1, 1], decays=[0.01, 30])
    state = after(sh.Model(immigration=sh.Poisson(rate=0), kernel=kernel), [0.0])
    never = math.exp(-1)
    assert state.p_no_event() == pytest.approx(never)
    assert state.expected_wait() == state.wait_quantile(0.7) == math.inf
    assert state.survival(state.wait_quantile(0.6)) == pytest.approx(0.4)
    given = naive.integral_from_zero(lambda u: state.survival(u) - never, 1e-3, 1e4) / (1 - never)
    assert state.expected_wait(given_event=True) == pytest.approx(given, rel=1e-7)
    assert state.deterministic_path(2).tolist() == [math.inf, math.inf]


def test_without_immigration_a_long_gap_keeps_a_finite_likelihood():
    model = hawkes(0, [1], [2])
    assert sh.log_likelihood(model, [0, 1e4]) == pytest.approx(math.log(2) - 2e4 - 1)
    assert sh.log_likelihood(model, [1.0], start=0) == -math.inf


def test_the_first_event_is_history_unless_the_start_is_earlier():
    model, times = hawkes(0.6, [0.4], [3]), np.array(CHECK_EVENTS)
    expected = naive.log_likelihood(model, times, times[0], times[-1])
    assert sh.log_likelihood(model, times) == pytest.approx(expected, rel=1e-12)
    assert sh.log_likelihood(model, times + 1.7e9) == pytest.approx(expected, rel=1e-6)
    updates = sh.track(model).update_many(times)
    assert updates.scored.tolist() == [False] + [True] * 7
    assert updates.log_score.sum() == pytest.approx(expected, rel=1e-12)


def test_realisations_add_up():
    model, days = hawkes(0.6, [0.4], [3]), [CHECK_EVENTS, [], [1.0, 2.0]]
    expected = sum(
        naive.log_likelihood(model, d, 0, e) for d, e in zip(days, [6, 2, 3], strict=True)
    )
    assert sh.log_likelihood(model, days, 0, [6, 2, 3]) == pytest.approx(expected, rel=1e-12)


def test_a_power_law_streams_within_its_stated_error():
    kernel = sh.Omori(weight=0.8, exponent=1.2, offset=0.01)
    model = sh.Model(immigration=sh.Poisson(rate=0.3), kernel=kernel)
    times = first_events(model, 500, seed=1)
    direct = [naive.intensity(model, times, t) for t in times]
    streamed = sh.track(model, start=0).update_many(times).intensity
    np.testing.assert_allclose(streamed, direct, rtol=kernel.as_exp_sum().error)


def test_forecasts_agree_with_simulated_realisations():
    model, history, horizon = hawkes(0.5, [0.4, 0.3], [0.5, 20]), [0.0], 3.0
    state = after(model, history)
    # Independent of the state: the event at 0 bears children, each the root of a cluster.
    rng, counts, waits = np.random.default_rng(5), [], []
    for _ in range(6000):
        events, parents = [], [0.0, *rng.uniform(0, 40, rng.poisson(0.5 * 40))]
        while parents:
            parent = parents.pop()
            events.append(parent)
            if parent < horizon:
                for w, b in zip(model.kernel.weights, model.kernel.decays, strict=True):
                    parents += list(parent + rng.exponential(1 / b, rng.poisson(w)))
        events = np.sort(events)[1:]
        counts.append(np.sum(events <= horizon))
        waits.append(events[0])
    assert_mean(counts, state.expected_count(horizon))
    assert_mean(waits, state.expected_wait())
    assert stats.kstest(state.survival(waits), "uniform").pvalue > 0.001
