"""Links that peak after a delay, beside a closed form that has no signed exponentials."""

import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh

import naive
from naive_correction import corrected
from support import assert_mean

WEIGHTS = np.array([[[0.3, 0.0], [0.0, 0.2]], [[0.05, 0.6], [0.1, 0.0]]])
DECAYS = np.array([[[2, 1], [1, 0.5]], [[3, 8], [3, 3]]])
KERNEL = sh.DelayedExpSum(weights=WEIGHTS, decays=DECAYS)
STEPS = [sh.PeriodicRate(period=7, rates=rates) for rates in ([0.2, 0.6], [0.1, 0.0])]
# If u is the sum of waits at the rates 4, 5, 6 and 7, then exp(-u) has this law.
LAW, MEAN = stats.beta(4, 4), 1 / 4 + 1 / 5 + 1 / 6 + 1 / 7


def delayed(rates=(0.4, 0.0)):
    return sh.Model(immigration=sh.MultiPoisson(types=["a", "b"], rates=rates), kernel=KERNEL)


def heights(lags):
    plain, late = (np.multiply.outer(lags, DECAYS[..., p]) for p in (0, 1))
    kept = np.exp(-MEAN * late)
    shapes = np.stack([np.exp(-plain), MEAN * kept * LAW.pdf(kept)], axis=-1)
    return (WEIGHTS * DECAYS * shapes).sum(axis=-1)


def areas(lags):
    plain, late = (np.multiply.outer(lags, DECAYS[..., p]) for p in (0, 1))
    return WEIGHTS[..., 0] * -np.expm1(-plain) + WEIGHTS[..., 1] * LAW.sf(np.exp(-MEAN * late))


def summed(function, events, now):
    past = events[events.times < now]
    return function(now - past.times)[np.arange(len(past)), :, past.codes].sum(axis=0)


def after(model):
    events, state = sh.simulate(model, 40, seed=3), sh.track(model, 0)
    state.update_many(events)
    return events, state


def test_the_kernel_is_that_of_four_waits_in_a_row():
    lags = np.geomspace(1e-9, 50, 60)
    np.testing.assert_allclose(KERNEL(lags), heights(lags), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(KERNEL.integral(lags), areas(lags), rtol=1e-10, atol=1e-13)


def test_the_filters_likelihood_is_the_direct_sum():
    model = delayed()
    events = sh.simulate(model, 100, seed=1)
    each = [summed(heights, events, t) + model.immigration.rates for t in events.times]
    logs = np.log(np.array(each)[np.arange(len(events)), events.codes]).sum()
    expected = logs - 0.4 * 100 - summed(areas, events, 100).sum()
    assert sh.log_likelihood(model, events, 0, 100) == pytest.approx(expected, rel=1e-10)


def test_an_event_before_its_delay_can_begin_has_no_negative_intensity():
    kernel = sh.DelayedExpSum(weights=[[0, 0], [0.5, 0]], decays=[1])
    model = sh.Model(immigration=delayed().immigration, kernel=kernel)
    for gap in np.geomspace(1e-15, 1e-6, 20):
        updates = sh.track(model, 0).update_many([1, 1 + gap], ["a", "b"])
        assert updates.log_score[1] < -25
        assert updates.residual[1] >= 0


@pytest.mark.parametrize(
    "model",
    [delayed(), delayed((1e-3, 0)), delayed(STEPS), corrected(delayed((0.4, 0.1)), size=0.02)],
    ids=["constant", "rare", "periodic", "corrected"],
)
def test_waits_follow_from_the_survival(model):
    state = sh.track(model, 0)
    state.update_many([1.0, 9.0], ["b", "a"])
    longest = 60 / model.immigration.mean_rate
    expected = naive.integral_from_zero(state.survival, 1e-2, longest)
    assert state.expected_wait() == pytest.approx(expected, rel=1e-5)
    for level in (0.001, 0.3, 0.6, 0.99):
        assert state.survival(state.wait_quantile(level)) == pytest.approx(1 - level, rel=1e-7)


@pytest.mark.parametrize("model", [delayed(), delayed(STEPS)], ids=["constant", "periodic"])
def test_counts_and_the_next_type_agree_with_sampled_paths(model):
    _, state = after(model)
    paths = state.sample_paths(1.5, 8000, seed=1)
    for code, name in enumerate(model.types):
        assert_mean(
            [np.sum(p.codes == code) for p in paths], state.expected_count_by_type(1.5)[name]
        )
    counts = np.array([len(path) for path in paths])
    assert_mean(counts > 0, 1 - state.survival(1.5))
    bound = state.count_quantile(1.5, 0.9)
    assert np.mean(counts < bound) - 0.015 < 0.9 < np.mean(counts <= bound) + 0.015
    firsts = [path.codes[0] for path in state.sample_paths(60, 1500, seed=2)]
    assert_mean(firsts, state.next_type_probabilities()["b"])


def test_the_wait_for_one_type_agrees_with_sampled_paths():
    _, state = after(delayed())
    waits = [p.times[p.codes == 1][0] - state.time for p in state.sample_paths(80, 1500, seed=2)]
    assert_mean(waits, state.expected_wait_by_type()["b"])


def test_simulated_residuals_are_unit_exponential_and_parents_come_a_delay_before():
    model = delayed((0.4, 0.1))
    events = sh.simulate(model, 5000, seed=1)
    for residuals in sh.goodness_of_fit(model, events, 0).residuals_by_type.values():
        assert stats.kstest(residuals, "expon").pvalue > 0.001
    assert sh.decluster(model, events, 0).p_immigrant.sum() == pytest.approx(2500, abs=200)


def test_it_is_saved_and_refused_under_its_own_name(tmp_path):
    delayed().save(tmp_path / "m.json")
    assert sh.load(tmp_path / "m.json") == delayed()
    with pytest.raises(sh.InputError, match=r'delayed.* cannot go with `method="inverse"`'):
        sh.simulate(delayed(), 10, method="inverse")
    with pytest.raises(sh.InputError, match=r"delayed.* links between types"):
        sh.fit(np.arange(50.0), kernel="delayed")
