import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh

import naive
from support import CHECK_EVENTS, assert_mean, hawkes, typed

PAIRS = typed(
    [0.4, 0.2],
    [[[0.2, 0.1], [0.3, 0.0]], [[0.0, 0.05], [0.1, 0.3]]],
    [[[1, 30], [0.2, 5]], [[2, 7], [1, 100]]],
)
SHARED = typed([0.4, 0.2, 0.0], [[0.2, 0.3, 0], [0, 0.1, 0.4], [0.5, 0, 0]], [2.0])
EACH = pytest.mark.parametrize("model", [PAIRS, SHARED], ids=["pairs", "shared"])


def intensities(model, events, now):
    past = events[events.times < now]
    effects = model.kernel(now - past.times)[np.arange(len(past)), :, past.codes]
    return model.immigration.rates + effects.sum(axis=0)


def compensators(model, events, now):
    effects = model.kernel.integral(now - events.times)[np.arange(len(events)), :, events.codes]
    return np.multiply(model.immigration.rates, now) + effects.sum(axis=0)


def on_a_clock(model):
    """Events whose times are so coarse that different types often share one."""
    events = sh.simulate(model, 150, seed=1)
    times, codes = np.unique(np.c_[np.ceil(events.times * 4) / 4, events.codes], axis=0).T
    return type(events)(times=times, codes=codes.astype(int), type_names=model.types)


@EACH
def test_likelihood_and_residuals_equal_direct_sums_with_ties(model):
    events = on_a_clock(model)
    assert (np.diff(events.times) == 0).sum() > 5
    each = np.array([intensities(model, events, t) for t in events.times])
    of_type = each[np.arange(len(events)), events.codes]
    with np.errstate(divide="ignore"):
        expected = np.log(of_type).sum() - compensators(model, events, 151).sum()
    found = sh.log_likelihood(model, events.times, 0, 151, types=events.types)
    assert found == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(sh.track(model, 0).update_many(events).intensity, each.sum(1), 1e-12)
    for code, residuals in enumerate(
        sh.goodness_of_fit(model, events, 0).residuals_by_type.values()
    ):
        levels = [compensators(model, events, t)[code] for t in events.times[events.codes == code]]
        np.testing.assert_allclose(residuals, np.diff(levels, prepend=0), atol=1e-11)


@EACH
def test_update_and_update_many_agree_inside_a_tie(model):
    events, state = on_a_clock(model), sh.track(model)
    found = [state.update(t, type=kind) for t, kind in zip(events.times, events.types, strict=True)]
    assert found == sh.track(model).update_many(events).intensity.tolist()


def test_one_type_is_the_univariate_model():
    one, plain = typed([0.6], [[[0.4, 0.1]]], [3, 0.5]), hawkes(0.6, [0.4, 0.1], [3, 0.5])
    states = sh.track(one), sh.track(plain)
    found, expected = (state.update_many(CHECK_EVENTS) for state in states)
    for name in ("intensity", "residual", "log_score", "p_immigrant", "scored"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-13)
    assert states[0].expected_wait() == pytest.approx(states[1].expected_wait(), rel=1e-12)
    assert states[0].expected_count(4) == pytest.approx(states[1].expected_count(4), rel=1e-12)


@EACH
def test_forecasts_by_type_agree_with_quadrature_and_sampled_paths(model):
    events, state = sh.simulate(model, 40, seed=3), sh.track(model, 0)
    state.update_many(events)
    now, after = state.time, np.nextafter(state.time, np.inf)
    assert list(state.intensity_by_type().values()) == pytest.approx(
        intensities(model, events, after)
    )
    paths = state.sample_paths(3.0, 8000, seed=1)
    for code, name in enumerate(model.types):
        counts = [np.sum(path.codes == code) for path in paths]
        assert_mean(counts, state.expected_count_by_type(3.0)[name])

        def density(u, code=code):
            return intensities(model, events, now + u)[code] * state.survival(u)

        chance = naive.integral_from_zero(density, 1e-2, 60)
        assert state.next_type_probabilities()[name] == pytest.approx(chance, rel=1e-7)
    assert sum(state.expected_count_by_type(3.0).values()) == pytest.approx(
        state.expected_count(3.0)
    )
    assert state.expected_wait() == pytest.approx(
        naive.integral_from_zero(state.survival, 1e-2, 60)
    )


@EACH
@pytest.mark.parametrize("method", ["branching", "inverse"])
def test_each_types_simulated_residuals_are_unit_exponential(model, method):
    events = sh.simulate(model, 8000, seed=1, method=method)
    for residuals in sh.goodness_of_fit(model, events, 0).residuals_by_type.values():
        assert stats.kstest(residuals, "expon").pvalue > 0.001
    assert len(events) == pytest.approx(8000 * model.mean_rate, rel=0.1)


def test_stability_is_the_spectral_radius():
    assert typed([1, 1], [[0, 4], [0.04, 0]], [1]).branching_ratio == pytest.approx(0.4)
    with pytest.raises(sh.EventLimitError, match="explosive"):
        sh.simulate(typed([1, 1], [[0.6, 0.6], [0.6, 0.6]], [1]), 500, seed=1, max_events=10**5)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ((2.0, "z"), "unknown type 'z'; the model has 'a', 'b'"),
        ((2.0,), "`types`"),
        ((1.0, "a"), "ties"),
    ],
)
def test_a_refused_event_changes_nothing(event, message):
    state = sh.track(PAIRS, 0)
    state.update_many([1.0, 1.0], ["a", "b"])
    before = state.intensity_by_type()
    with pytest.raises(sh.InputError, match=message):
        state.update(*event)
    assert (state.events, state.intensity_by_type()) == (2, before)


def test_only_events_of_one_type_merge():
    state = sh.track(PAIRS, 0, ties="merge")
    assert len(state.update_many([1, 1, 1, 2], list("abaa"))) == 3
    assert len(state.update_many([2, 2], list("ba"))) == 1
