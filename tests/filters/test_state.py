"""What every family's state promises."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import streamhawkes as sh

import naive
from support import MODELS, assert_mean, first_events

pytestmark = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def warmed(model, count=40):
    state = sh.track(model, start=0)
    state.update_many(first_events(model, count, seed=3))
    return state


def readings(state):
    later = state.time + 0.3
    return state.time, state.events, state.intensity(later), state.expected_count(2.0)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(cuts=st.lists(st.integers(0, 60), max_size=6), start=st.sampled_from([None, 0]))
@pytest.mark.slow
def test_update_and_update_many_agree_at_any_split(model, cuts, start):
    times = first_events(model, 60, seed=1)
    whole, pieces = sh.track(model, start), sh.track(model, start)
    expected = whole.update_many(times).intensity
    found = []
    for i, part in enumerate(np.split(times, sorted(cuts))):
        found += (
            [pieces.update(t) for t in part] if i % 2 else [*pieces.update_many(part).intensity]
        )
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert readings(pieces) == pytest.approx(readings(whole), rel=1e-12)


def test_residuals_of_simulated_events_are_unit_exponential(model):
    residuals = sh.track(model, start=0).update_many(first_events(model, 10_000, seed=2)).residual
    assert stats.kstest(residuals, "expon").pvalue > 0.001


def test_log_scores_sum_to_the_likelihood(model):
    times, state = first_events(model, 200, seed=1), sh.track(model, start=0)
    total = state.update_many(times).log_score.sum() - state.compensator(times[-1] + 1)
    assert total == pytest.approx(sh.log_likelihood(model, times, 0, times[-1] + 1), rel=1e-10)


def test_an_update_is_scored_as_the_state_foretold(model):
    state = warmed(model)
    time = state.time + 0.7
    foretold = state.intensity(time), state.compensator(time)
    update = state.update_many([time])
    assert (update.intensity[0], update.residual[0]) == pytest.approx(foretold, rel=1e-9)


def test_the_compensator_integrates_the_intensity_and_inverts(model):
    state = warmed(model)
    now = state.time
    integral = naive.integral_from_zero(lambda u: state.intensity(now + 0.01 + u), 0.01, 2.0)
    assert state.compensator(now + 2.01) - state.compensator(now + 0.01) == pytest.approx(integral)
    for level in (1e-3, 1.0, 30.0):
        assert state.compensator(state.inverse_compensator(level)) == pytest.approx(level, rel=1e-6)
    assert state.survival(state.wait_quantile(0.9)) == pytest.approx(0.1, rel=1e-9)
    assert (state.wait_quantile(0), state.wait_quantile(1)) == (0, math.inf)
    assert state.survival([0, math.inf]).tolist() == [1, 0]


def test_the_mean_wait_integrates_the_survival(model):
    state = warmed(model)
    expected = naive.integral_from_zero(state.survival, 1e-6, state.wait_quantile(1 - 1e-13))
    assert state.expected_wait() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_sampled_paths_agree_with_the_forecasts(model):
    state, horizon = warmed(model), 4.0
    paths = state.sample_paths(horizon, 20_000, seed=1)
    counts = np.array([len(path) for path in paths])
    assert_mean(counts, state.expected_count(horizon))
    for wait in (0.05, 1.0, horizon):
        late = [len(path) == 0 or path[0] > state.time + wait for path in paths]
        chance = state.survival(wait)
        assert np.mean(late) == pytest.approx(chance, abs=4 * math.sqrt(chance / len(paths)))
    assert all((np.diff(path, prepend=state.time) > 0).all() for path in paths[:500])
    low, high = state.count_interval(horizon, 0.8, paths=20_000, seed=1)
    assert np.mean(counts < low) <= 0.1 <= np.mean(counts <= low)
    assert np.mean(counts < high) <= 0.9 <= np.mean(counts <= high)


def test_the_deterministic_path_has_residuals_of_one(model):
    state = warmed(model)
    path = state.deterministic_path(5)
    np.testing.assert_allclose(state.update_many(path).residual, 1, rtol=1e-7)


def test_a_silence_conditions_the_forecasts(model):
    state = warmed(model)
    later = state.at(state.time + 1.5)
    assert later.survival(2.0) == pytest.approx(state.survival(3.5) / state.survival(1.5))
    assert later.update(state.time + 2) == pytest.approx(state.update(state.time + 2))
    assert readings(later) == pytest.approx(readings(state))


@pytest.mark.parametrize(
    ("offer", "message"),
    [
        (lambda s: s.update(math.nan), "finite"),
        (lambda s: s.update(math.inf), "finite"),
        (lambda s: s.update(None), "finite"),
        (lambda s: s.update(s.time - 1), "earlier than the last event"),
        (lambda s: s.update(s.time), 'ties="merge"'),
        (lambda s: s.update_many(s.time + np.array([1, 2, math.nan])), r"times\[2\] is nan"),
        (lambda s: s.update_many(s.time + np.array([1, 3, 2])), r"times\[2\].*sort"),
        (lambda s: s.update_many(s.time + np.array([1, 2, 2])), r'times\[2\].*ties="merge"'),
        (lambda s: s.update_many(s.time + np.array([-1, 2])), "earlier than the last event"),
        (lambda s: s.update_many([[1e9, 2e9]]), "shape"),
        (lambda s: s.intensity(s.time - 1), "later time"),
        (lambda s: s.expected_count(-1), "horizon"),
        (lambda s: s.wait_quantile(90), "from 0 to 1"),
    ],
)
def test_a_refusal_leaves_the_state_as_it_was(model, offer, message):
    state = warmed(model)
    before = readings(state)
    with pytest.raises(sh.InputError, match=message):
        offer(state)
    assert readings(state) == before


def test_merged_ties_count_once(model):
    merged, clean = sh.track(model, 0, ties="merge"), sh.track(model, 0)
    assert merged.update(1.0) == merged.update(1.0) == clean.update(1.0)
    assert len(merged.update_many([1, 2, 2, 3])) == len(clean.update_many([2, 3]))
    assert readings(merged) == readings(clean)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_is_independent(model, clone):
    state = warmed(model)
    before, twin = readings(state), clone(state)
    assert readings(twin) == before
    twin.update(twin.time + 0.1)
    assert readings(state) == before
