import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh

from support import MODELS, assert_mean, hawkes

METHODS = pytest.mark.parametrize("method", ["branching", "inverse"])
EACH_MODEL = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@METHODS
@EACH_MODEL
def test_simulated_events_follow_the_model(model, method):
    times = sh.simulate(model, end=5000, seed=4, method=method)
    assert times[0] > 0
    assert times[-1] <= 5000
    report = sh.goodness_of_fit(model, times, 0, 5000)
    assert min(report.ks_p_value, report.ljung_box_p_value) > 0.001


@METHODS
@EACH_MODEL
def test_a_seed_fixes_the_events(model, method):
    first, again, other = (sh.simulate(model, 50, seed=s, method=method) for s in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


@METHODS
def test_burn_in_starts_at_the_stationary_rate(method):
    model, rng = hawkes(1, [0.7], [0.5]), np.random.default_rng(1)

    def counts(burn_in):
        options = {"start": 10, "burn_in": burn_in, "seed": rng, "method": method}
        return [len(sh.simulate(model, 12, **options)) for _ in range(800)]

    assert_mean(counts(80), 2 * model.mean_rate)
    assert_mean(counts(0), sh.track(model, 10).expected_count(2))


@METHODS
@EACH_MODEL
@pytest.mark.slow
def test_simulation_goes_on_from_a_live_state_and_leaves_it_alone(model, method):
    state, rng = sh.track(model, start=0), np.random.default_rng(2)
    state.update_many([9.7, 9.8, 9.9, 10.0])
    futures = [sh.simulate(state, 12, seed=rng, method=method) for _ in range(500)]
    assert (state.time, state.events) == (10, 4)
    assert np.concatenate(futures).min() > 10
    assert_mean([len(future) for future in futures], state.expected_count(2))


def test_power_law_delays_reach_beyond_any_sum_of_exponentials():
    kernel = sh.Omori(weight=0.5, exponent=1.3, offset=1, span=1, tolerance=0.1)
    exact = sh.Model(immigration=sh.Poisson(rate=0.01), kernel=kernel)
    judge = sh.Model(
        immigration=exact.immigration, kernel=sh.Omori(weight=0.5, exponent=1.3, offset=1)
    )
    residuals = sh.track(judge, 0).update_many(sh.simulate(exact, 2e6, seed=1)).residual
    assert stats.kstest(residuals, "expon").pvalue > 0.001


@METHODS
@pytest.mark.parametrize("weight", [1.5, 1e12])
def test_an_explosive_model_stops_at_the_limit(method, weight):
    with pytest.raises(sh.EventLimitError, match=r"explosive.*10,000 events.*max_events"):
        sh.simulate(hawkes(1, [weight], [2]), end=1000, seed=1, method=method, max_events=10_000)


def test_an_absurd_length_is_refused_before_memory_is_taken():
    with pytest.raises(sh.EventLimitError, match="shorter time"):
        sh.simulate(hawkes(1, [0.5], [2]), end=1e30)


@METHODS
def test_times_stay_distinct_at_the_limit_of_floats(method, caplog):
    times = sh.simulate(hawkes(1, [0.7], [1e9]), 1.7e9 + 100, start=1.7e9, seed=1, method=method)
    assert len(times) > 200
    assert "too short for floats" in caplog.text
    assert (np.diff(times) > 0).all()


@METHODS
def test_no_immigrants_make_no_events(method):
    assert len(sh.simulate(hawkes(0, [1], [2]), end=100, method=method)) == 0
