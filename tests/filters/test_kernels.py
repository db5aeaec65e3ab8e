"""Non-parametric kernels, and marks."""

import math

import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import streamhawkes as sh

import naive
from naive_renewal import enumerate_immigrants
from support import CHECK_EVENTS, assert_mean

EDGES, WEIGHTS = [0, 0.1, 0.5, 0.7, 2.0], [0.05, 0.1, 0.3, 0.1]
SPLINES = [sh.Histogram(edges=EDGES, weights=WEIGHTS), sh.Spline(edges=EDGES, weights=WEIGHTS)]
IMPACTS = [
    sh.Impact(form="linear", coefficient=2.0, marks=[0, 1, 5], frequencies=[5, 3, 1]),
    sh.Impact(form="power", coefficient=-0.7, marks=[0.5, 1, 5]),
    sh.Impact(form="exponential", coefficient=0.8, marks=[-1, 0, 2]),
]


def test_a_spline_is_its_mixture_of_b_splines():
    knots, lags = np.r_[0, 0, EDGES], np.linspace(0.001, 2.5, 300)
    parts = [interpolate.BSpline.basis_element(knots[m : m + 4], False)(lags) for m in range(4)]
    expected = (3 * np.array(WEIGHTS) / (knots[3:] - knots[:4])) @ np.nan_to_num(parts)
    np.testing.assert_allclose(SPLINES[1](lags), expected, atol=1e-13)
    assert SPLINES[1].integral(0.6) == pytest.approx(integrate.quad(SPLINES[1], 0, 0.6)[0])


@pytest.mark.parametrize("kernel", SPLINES)
def test_offline_work_uses_the_kernel_itself(kernel):
    model = sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel)
    times = sh.simulate(model, 3000, seed=1)
    some, end = times[:300], times[300]
    expected = naive.log_likelihood(model, some, 0, end)
    assert sh.log_likelihood(model, some, 0, end) == pytest.approx(expected, rel=1e-12)
    report = sh.goodness_of_fit(model, times, 0)
    direct = [naive.compensator(model, some, *some[i - 1 : i + 1]) for i in range(1, 300)]
    np.testing.assert_allclose(report.residuals[1:300], direct, atol=1e-11)
    assert report.ks_p_value > 0.001
    bursty = sh.Model(immigration=sh.Renewal(shape=0.6, scale=1), kernel=kernel)
    value = enumerate_immigrants(bursty, CHECK_EVENTS, 0, 6)[0]
    assert sh.log_likelihood(bursty, CHECK_EVENTS, 0, 6) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("kind", [sh.Histogram, sh.Spline])
def test_deployment_reports_the_true_error_of_its_exponentials(kind, caplog):
    edges = np.r_[0, np.geomspace(0.02, 6, 25)]
    kernel = kind(edges=edges, weights=-0.5 * np.diff(np.exp(-2 * edges)))
    stand_in, lags = kernel.as_exp_sum(), np.linspace(0, 30, 300_001)
    area = np.trapezoid(np.abs(kernel(lags) - stand_in.kernel(lags)), lags)
    assert area / kernel.branching_ratio == pytest.approx(stand_in.error, rel=0.1)
    assert stand_in.error < 0.07
    assert stand_in.kernel.branching_ratio == pytest.approx(kernel.branching_ratio)
    sh.track(sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel))
    assert f"an error of {stand_in.error:.1%}" in caplog.text


def marked(impact, immigration=None):
    kernel = sh.ExpSum(weights=[0.3, 0.2], decays=[1, 10])
    return sh.Model(immigration=immigration or sh.Poisson(rate=0.5), kernel=kernel, impact=impact)


@pytest.mark.parametrize("impact", IMPACTS)
def test_marks_scale_the_offspring_as_direct_sums_do(impact):
    model = marked(impact)
    events = sh.simulate(model, 200, seed=1)
    t, g = events.times, impact(events.marks)
    direct = [0.5 + g[t < now] @ model.kernel(now - t[t < now]) for now in t]
    value = np.log(direct).sum() - 100 - g @ model.kernel.integral(200 - t)
    assert impact.probabilities @ impact(impact.marks) == pytest.approx(1)
    assert sh.log_likelihood(model, t, 0, 200, marks=events.marks) == pytest.approx(value, 1e-12)
    state = sh.track(model, 0)
    found = [state.update(time, mark=mark) for time, mark in zip(t, events.marks, strict=True)]
    np.testing.assert_allclose(found, direct, rtol=1e-12)
    assert_mean(
        [len(path) for path in state.sample_paths(5, 5000, seed=1)], state.expected_count(5)
    )


@pytest.mark.parametrize("method", ["branching", "inverse"])
@pytest.mark.parametrize("immigration", [None, sh.Renewal(shape=0.6, scale=1)])
def test_simulated_marked_events_follow_the_model(method, immigration):
    model = marked(IMPACTS[0], immigration)
    events = sh.simulate(model, 5000, seed=2, method=method)
    assert stats.kstest(sh.track(model, 0).update_many(events).residual, "expon").pvalue > 0.001
    assert_mean(events.marks, 8 / 9)


@pytest.mark.parametrize(
    ("mark", "message"), [(None, "needs each event's mark"), (-1, "positive"), (math.nan, "finite")]
)
def test_a_missing_or_impossible_mark_is_refused(mark, message):
    state = sh.track(marked(IMPACTS[1]), 0)
    with pytest.raises(sh.InputError, match=message):
        state.update(1.0, mark=mark)
    assert state.events == 0
