"""Types together with marks and with rates that vary."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import streamhawkes as sh

from naive_correction import corrected, scores
from support import assert_mean, book, typed

EDGES = [0, 3, 20.5, 21, 23, 60]
MODELS = {
    "periodic": book(),
    "piecewise": book([sh.PiecewiseRate(edges=EDGES, rates=[1, 0.3, 4, 0.1, 0.7]), 0.3], 0),
    "marked": book([0.4, 0.2]),
}
EACH = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def rates_at(model, now):
    return np.array([r if isinstance(r, float) else r(now) for r in model.immigration.rates])


def sizes(model, events):
    return model.impact(events.marks) if model.impact else np.ones(len(events))


def intensities(model, events, now):
    past = events[events.times < now]
    effects = model.kernel(now - past.times)[np.arange(len(past)), :, past.codes]
    return rates_at(model, now) + sizes(model, past) @ effects


def compensators(model, events, now):
    """Every edge of these models is a multiple of a quarter."""
    cuts = np.r_[np.arange(0, now, 0.25), now]
    outside = np.diff(cuts) @ [rates_at(model, t) for t in (cuts[1:] + cuts[:-1]) / 2]
    effects = model.kernel.integral(now - events.times)[np.arange(len(events)), :, events.codes]
    return outside + sizes(model, events) @ effects


def with_ties(model, end=40):
    events = sh.simulate(model, end, seed=1)
    times = np.ceil(events.times * 5) / 5 - 0.01
    rows = np.unique(np.c_[times, events.codes], axis=0, return_index=True)[1]
    marks = None if events.marks is None else events.marks[rows]
    return type(events)(
        times=times[rows], codes=events.codes[rows], marks=marks, type_names=model.types
    )


def followed(model, until=20.0):
    events, state = sh.simulate(model, until, seed=3), sh.track(model, 0)
    state.update_many(events)
    return events, state.at(until)


@EACH
def test_likelihood_and_residuals_equal_direct_sums(model):
    events = with_ties(model)
    assert (np.diff(events.times) == 0).sum() > 2
    each = np.array([intensities(model, events, t) for t in events.times])
    of_type = each[np.arange(len(events)), events.codes]
    expected = np.log(of_type).sum() - compensators(model, events, 41).sum()
    assert sh.log_likelihood(model, events, 0, 41) == pytest.approx(expected, rel=1e-11)
    updates = sh.track(model, 0).update_many(events)
    np.testing.assert_allclose(updates.intensity, each.sum(1), 1e-12)
    outside = [rates_at(model, t)[c] for t, c in zip(events.times, events.codes, strict=True)]
    np.testing.assert_allclose(updates.p_immigrant, outside / of_type, 1e-12)
    np.testing.assert_allclose(sh.decluster(model, events, 0).p_immigrant, outside / of_type, 1e-9)
    for code in range(2):
        rows = events.codes == code
        levels = [compensators(model, events, t)[code] for t in events.times[rows]]
        np.testing.assert_allclose(updates.residual[rows], np.diff(levels, prepend=0), atol=1e-10)


@EACH
def test_batches_silences_and_restarts_change_nothing(model):
    events = with_ties(model)
    whole, state, found = sh.track(model, 0).update_many(events), sh.track(model, 0), []
    for n in range(len(events)):
        state = pickle.loads(pickle.dumps(state))
        found.append(state.update_many(events[n : n + 1]).log_score[0])
    assert found == whole.log_score.tolist()
    cut = int(np.argmax(np.diff(events.times))) + 1
    state = sh.track(model, 0)
    state.update_many(events[:cut])
    later = state.at(events.times[cut] - 0.05).update_many(events[cut:])
    np.testing.assert_allclose(later.residual, whole.residual[cut:], atol=1e-12)


@EACH
@pytest.mark.slow
def test_the_next_type_and_the_mean_wait_equal_their_integrals(model):
    events, state = followed(model)
    before, totals = compensators(model, events, 20.0).sum(), np.zeros(3)

    def density(t):
        survival = math.exp(before - compensators(model, events, t).sum())
        return np.r_[intensities(model, events, t), 1] * survival

    nodes, weights = np.polynomial.legendre.leggauss(8)
    for left in np.arange(20, 52, 0.25):
        totals += weights @ [density(left + (x + 1) / 8) for x in nodes] / 8
    np.testing.assert_allclose(list(state.next_type_probabilities().values()), totals[:2], 1e-5)
    assert state.expected_wait() == pytest.approx(totals[2], 1e-5)
    later = state.at(22.3).intensity_by_type()
    np.testing.assert_allclose(list(later.values()), intensities(model, events, 22.3), 1e-12)


@EACH
@pytest.mark.parametrize("horizon", [0.1, 9.0])
def test_mean_counts_solve_their_equations(model, horizon):
    events, state = followed(model)
    w, b = model.kernel.branching_matrix, np.array(model.kernel.decays)[..., 0]
    lags = 20 - events.times
    jumps = sizes(model, events)[:, None] * (events.codes[:, None] == np.arange(2))
    y = np.r_[(jumps[:, None] * np.exp(-b * lags[:, None, None])).sum(axis=0).ravel(), 0, 0]

    def slopes(_, y, rates):
        means = rates + (w * b * y[:4].reshape(2, 2)).sum(axis=1)
        return np.r_[(means - b * y[:4].reshape(2, 2)).ravel(), means]

    for left in np.arange(20, 20 + horizon, 0.25):
        span, rates = (left, min(left + 0.25, 20 + horizon)), rates_at(model, left + 0.01)
        y = integrate.solve_ivp(slopes, span, y, args=(rates,), rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(list(state.expected_count_by_type(horizon).values()), y[4:], 1e-6)
    assert state.expected_count(horizon) == pytest.approx(y[4:].sum(), 1e-6)
    assert state.expected_count(0) == 0


@EACH
def test_sampled_paths_have_the_forecast_counts_and_quantiles(model):
    state = followed(model)[1]
    paths = state.sample_paths(6.0, 8000, seed=1)
    counts = np.array([np.bincount(path.codes, minlength=2) for path in paths])
    for drawn, mean in zip(counts.T, state.expected_count_by_type(6.0).values(), strict=True):
        assert_mean(drawn, mean)
    for level in (0.2, 0.5, 0.95):
        count, totals = state.count_quantile(6.0, level), counts.sum(axis=1)
        slack = 4 * math.sqrt(level * (1 - level) / len(paths))
        assert (totals < count).mean() - slack < level < (totals <= count).mean() + slack


def test_waits_by_type_allow_for_marks_and_are_refused_under_rates_that_vary():
    model = book([0.4, 0.02], coefficient=3)
    state = followed(model)[1]
    paths = state.sample_paths(120.0, 3000, seed=1)
    waits = [path.times[path.codes == 1][0] - 20 for path in paths]
    assert_mean(waits, state.expected_wait_by_type()["b"])
    with pytest.raises(sh.ModelError, match="no closed form under rates that vary"):
        followed(book())[1].expected_wait_by_type()


@EACH
@pytest.mark.parametrize("method", ["branching", "inverse"])
def test_simulated_events_have_exponential_residuals(model, method):
    events = sh.simulate(model, 4000, seed=2, method=method)
    for residuals in sh.goodness_of_fit(model, events, 0).residuals_by_type.values():
        assert stats.kstest(residuals, "expon").pvalue > 1e-3


def test_a_correction_over_them_follows_its_definition():
    events, model = sh.simulate(book(), 30, seed=1), corrected(book())
    updates = sh.track(model, 0).update_many(events)
    expected = scores(model, events.times, events.types, events.marks)
    np.testing.assert_allclose([updates.residual, updates.log_score], expected, atol=1e-9)


def test_marks_raise_the_variance_of_each_types_counts_as_the_moments_say():
    model = book([0.4, 0.2], coefficient=3)
    events = sh.simulate(model, 1e6, seed=1)
    cells = (events.times // 200).astype(int)
    counts = np.array([np.bincount(cells[events.codes == c], minlength=5000) for c in range(2)])
    np.testing.assert_allclose(np.cov(counts) / 200, sh.moments(model).spectrum(0).real, 0.1)
    plain = sh.moments(book([0.4, 0.2], coefficient=0)).spectrum(0).real
    assert (plain < 0.8 * np.cov(counts) / 200).all()


def test_the_file_keeps_them_and_a_plain_typed_model_is_stored_as_before():
    for model in MODELS.values():
        assert sh.Model.from_dict(model.to_dict()) == model
    stored = typed([1, 2], [[0.1, 0], [0, 0.1]], [1]).to_dict()
    law = {"kind": "multi-poisson", "types": ["a", "b"], "rates": [1.0, 2.0]}
    assert (stored["format"], stored["immigration"], "impact" in stored) == (1, law, False)
    with pytest.raises(ValueError, match="same steps"):
        book([sh.PeriodicRate(period=period, rates=[1, 2]) for period in (7, 8)])
