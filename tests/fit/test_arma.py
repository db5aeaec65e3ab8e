"""Exact fits of shot-noise immigration."""

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.events._windows import to_windows
from streamhawkes.fit._request import Request
from streamhawkes.fit.arma._exact import ShotNoisePart
from streamhawkes.fit.arma._variant import Variant
from streamhawkes.fit.general import Problem, form_of, rate_part

import naive
from naive_arma import TABLE_2, TABLE_3, VARIANTS, arma, truth
from support import real_data


def problem_of(model, times, start, end):
    rate, options = model.immigration.rate, {}
    if isinstance(rate, sh.PiecewiseRate):
        options = {"bins": rate.edges}
    if isinstance(rate, sh.PeriodicRate):
        options = {"bins": len(rate.rates), "period": rate.period, "phase": rate.phase}
    omori = isinstance(model.kernel, sh.Omori)
    request = Request(
        windows=to_windows(times, start, end, "error"),
        family="arma",
        method="mle",
        kernel="omori" if omori else "exp-sum",
        order=None if omori else len(model.kernel.decays) if model.kernel else 0,
        rate=getattr(rate, "kind", "constant"),
        fixed={},
        initial=model,
        max_iterations=0,
        seed=None,
        progress=print,
        options=options,
    )
    sample = request.sample
    part = ShotNoisePart(sample, rate_part(request, sample), Variant.of(request), {})
    return Problem(sample, part, form_of(request))


@pytest.mark.parametrize(
    "model",
    [*VARIANTS.values(), arma(0.1, 700.0), arma(0.1, 700.0, marks="gamma", mark_shape=5e3)],
    ids=[*VARIANTS, "large", "large gamma"],
)
@pytest.mark.parametrize("start", [0.0, None])
@pytest.mark.slow
def test_the_gradient_is_the_likelihood_s_and_em_climbs(model, start):
    times = sh.simulate(model, end=60, seed=3)[:25]
    end = times[-1] + 0.01
    problem = problem_of(model, times, start, end)
    point = problem.point_of(model)
    value, gradient = problem.value_and_gradient(point)
    assert value == pytest.approx(sh.log_likelihood(problem.model(point), times, start, end), 1e-5)
    slopes = naive.slope(lambda at: problem.value_and_gradient(at)[0], point)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)
    assert problem.value_and_gradient(problem.em_step(point, False)[1])[0] > value


@pytest.mark.parametrize(
    ("model", "family", "options"),
    [
        (TABLE_2, "arma", {}),
        (TABLE_3, "arma", {}),
        (arma(0.1, 4, 10, [0.5], [1], marks="exponential"), "arma", {"burst_marks": "exponential"}),
        (
            arma(0.2, 4, 2, None, marks="gamma", mark_shape=3),
            "neyman-scott",
            {"burst_marks": "gamma"},
        ),
        (
            arma(0.1, 5, 0.5, [0.4], [10], observed=False, background=0.1),
            "arma",
            {"background": True},
        ),
    ],
)
@pytest.mark.slow
def test_a_fit_finds_the_true_parameters_within_its_errors(model, family, options):
    times = sh.simulate(model, end=1500, seed=1)
    result = sh.fit(times, family, start=0, end=1500, **options)
    assert result.converged
    assert result.log_likelihood > sh.log_likelihood(model, times, 0, 1500)
    for name, value in truth(model).items():
        assert result.parameters[name] == pytest.approx(value, abs=4 * result.standard_errors[name])
        assert result.standard_errors[name] < 0.5 * value
    assert result.aic < sh.fit(times, start=0, end=1500).aic


@pytest.mark.slow
def test_em_reaches_the_maximum_and_never_falls():
    times = sh.simulate(TABLE_2, end=600, seed=2)
    direct, by_em = sh.fit(times, "arma"), sh.fit(times, "arma", method="em")
    assert by_em.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-4)
    assert (np.diff(by_em.trace) >= 0).all()


@pytest.mark.slow
def test_the_fit_is_the_same_in_any_time_unit():
    times = sh.simulate(TABLE_3, end=600, seed=2)
    plain, scaled = sh.fit(times, "arma").parameters, sh.fit(times * 1e7, "arma").parameters
    for name, value in plain.items():
        timed = name == "rate" or "decay" in name
        assert scaled[name] * (1e7 if timed else 1) == pytest.approx(value, rel=1e-3)


def test_a_varying_rate_and_fixed_values_are_fitted():
    model = arma(sh.PiecewiseRate(edges=[0, 500, 1000], rates=[0.05, 0.3]), 4, 0.5, [0.4], [10])
    times = sh.simulate(model, end=1000, seed=1)
    result = sh.fit(times, "arma", rate="piecewise", bins=[0, 500, 1000], fixed={"burst_size": 4})
    assert (result.parameters["burst_size"], result.standard_errors["burst_size"]) == (4, 0)
    for name, value in {"rates[0]": 0.05, "rates[1]": 0.3}.items():
        assert result.parameters[name] == pytest.approx(value, abs=4 * result.standard_errors[name])


def test_a_fit_that_had_to_cut_its_vector_says_so():
    model = arma(0.05, 90.0, 1.0, None)
    times = sh.simulate(model, end=100, seed=1)
    assert sh.fit(times, "neyman-scott", initial=model).converged
    result = sh.fit(times, "neyman-scott", initial=model, max_pending=100, max_iterations=5)
    assert not result.converged
    assert "max_pending" in result.warnings[-1]


@pytest.mark.slow
def test_aftershocks_fit_better_than_under_hawkes_and_stream():
    events = sh.read_events(real_data("usgs_landers.csv"))
    result = sh.fit(events, "arma")
    assert result.converged
    assert result.aic < sh.fit(events).aic
    scores = sh.track(result.model).update_many(events).log_score
    assert scores.sum() == pytest.approx(result.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "gamma"}, "`law` is no option"),
        ({"samples": 5}, "`samples` is no option"),
        ({"burst_kernel": "omori"}, "mcem"),
        ({"burst_kernel": "gauss"}, "choose from"),
        ({"burst_marks": "normal"}, "choose from"),
        ({"background": 0.1}, "True or False"),
        ({"background": True, "observed": True}, "observed=False"),
        ({"fixed": {"burst_offset": 1}}, "cannot fix"),
        ({"family": "neyman-scott", "order": 1}, "no self-excitation"),
        ({"immigrants": [True]}, "one entry for each event"),
        ({"immigrants": [False] + [True] * 19}, "first event"),
        ({"immigrants": [True] * 20}, "no bursts"),
        ({"immigrant_marks": [1] * 20}, "needs `immigrants`"),
        ({"immigrants": [True, False] * 10, "immigrant_marks": [0] * 20}, "positive"),
    ],
)
def test_options_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(np.arange(20.0) ** 1.5, **{"family": "arma", **options})
