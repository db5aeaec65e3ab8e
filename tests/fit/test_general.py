"""The fits in two parts: renewal, varying rates, non-parametric kernels and marks."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh
from streamhawkes.fit.general import Problem, form_of, rate_part
from streamhawkes.fit.renewal._fit import RenewalPart

import naive
from support import assert_recovers, hawkes, ogata, renewal, varying

BURSTY = renewal("weibull", 0.6, 1.0)
TIMES = sh.simulate(BURSTY, 400, seed=1)
MARKS = np.random.default_rng(1).gamma(3, size=len(TIMES))
CASES = {
    "hawkes": {"order": 2},
    "weibull": {"family": "renewal"},
    "gamma": {"family": "renewal", "law": "gamma"},
    "lognormal": {"family": "renewal", "law": "lognormal"},
    "omori": {"family": "renewal", "kernel": "omori", "fixed": {"exponent": 3}},
    "critical": {"kernel": "critical", "order": 2},
    "histogram": {"family": "renewal", "kernel": "histogram", "support": 1, "order": 3},
    "spline": {"kernel": "spline", "support": 2, "order": 3},
    "piecewise": {"rate": "piecewise", "bins": 3},
    "periodic": {"rate": "periodic", "period": 70, "bins": 3},
    "power": {"marks": [MARKS[:300], MARKS[300:]]},
    "linear": {"family": "renewal", "marks": [MARKS[:300], MARKS[300:]], "impact": "linear"},
}
DAYS = {"times": [TIMES[:300], TIMES[300:]], "start": [0, None], "end": [None, 400]}


def problem_of(options):
    """The problem that a fit with these options solves, and a point far from its optimum."""
    options = {"family": "hawkes", **options}
    request = sh.fit(**DAYS, **options, initial=BURSTY, max_iterations=0)._request
    sample = request.sample
    part = rate_part(request, sample)
    if request.family == "renewal":
        part = RenewalPart(options.get("law", "weibull"), sample, {})
    problem = Problem(sample, part, form_of(request))
    start = problem.point_of(BURSTY)
    return problem, start + np.random.default_rng(0).normal(0, 0.5, len(start))


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_the_gradient_equals_differences_of_the_likelihood(options):
    problem, point = problem_of(options)

    def likelihood(at):
        model = problem.model(at)
        if isinstance(model.kernel, sh.Omori):
            exact = model.kernel.model_copy(update={"tolerance": 1e-11})
            model = model.model_copy(update={"kernel": exact})
        return sh.log_likelihood(model, **DAYS, marks=options.get("marks"))

    value, gradient = problem.value_and_gradient(point)
    assert value == pytest.approx(likelihood(point), rel=1e-9)
    np.testing.assert_allclose(gradient, naive.slope(likelihood, point, 1e-4), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
@pytest.mark.parametrize("complete", [False, True])
def test_no_plain_em_step_lowers_the_likelihood(options, complete):
    (problem, point), values = problem_of(options), []
    for _ in range(15):
        value, point = problem.em_step(point, complete)
        values.append(value)
    assert np.diff(values).min() > -1e-7
    assert values[-1] > values[0] + 1


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
@pytest.mark.parametrize("method", ["em", "complete-em"])
@pytest.mark.slow
def test_accelerated_em_never_falls_and_meets_the_direct_fit(options, method):
    start = (
        renewal("weibull", 1.0, 2.0, [0.3, 0.2], [5, 0.5]) if options.get("order") == 2 else BURSTY
    )
    options = {"family": "hawkes", **options}
    direct, em = (sh.fit(**DAYS, **options, method=m, initial=start) for m in ("mle", method))
    assert all(later >= earlier for earlier, later in pairwise(em.trace))
    assert em.trace[-1] == pytest.approx(em.log_likelihood, abs=1e-3)
    assert em.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-3)
    assert em.converged
    assert direct.converged


@pytest.mark.parametrize("method", ["mle", "em", "complete-em"])
def test_the_fit_of_ogatas_earthquakes_finds_the_best_optimum(method):
    result = sh.fit(ogata(), "renewal", method=method, start=0, end=35064)
    assert result.log_likelihood == pytest.approx(-2252.904114516, abs=1e-6)
    errors, decay = result.standard_errors, result.parameters["decays[0]"]
    found = errors["shape"], errors["scale"], errors["decays[0]"] / decay**2, errors["weights[0]"]
    assert found == pytest.approx((0.0190, 5.48, 378, 0.0466), rel=3e-3)


@pytest.mark.parametrize(
    "law", [("weibull", 0.5), ("weibull", 3), ("gamma", 4), ("lognormal", 1.5)]
)
@pytest.mark.slow
def test_a_renewal_model_is_recovered(law):
    model = renewal(*law, 1.0)
    times = sh.simulate(model, 1500 / model.mean_rate, seed=1)
    result = sh.fit(times, "renewal", law=law[0], start=0)
    assert_recovers(result, shape=law[1], scale=1, weights=0.5, decays=3)


def test_the_renewal_fit_is_the_same_in_any_time_unit():
    plain, scaled = (sh.fit(TIMES * unit, "renewal").parameters for unit in (1, 1e7))
    assert scaled == pytest.approx(
        {**plain, "scale": plain["scale"] * 1e7, "decays[0]": plain["decays[0]"] / 1e7}, rel=1e-4
    )


def test_a_fixed_shape_that_the_events_rule_out_still_gives_a_result():
    result = sh.fit(TIMES[:200], "renewal", order=0, fixed={"shape": 500})
    assert result.log_likelihood < sh.fit(TIMES[:200], order=0).log_likelihood


def test_with_no_kernel_the_fit_is_that_of_the_gaps():
    shape, _, scale = stats.weibull_min.fit(np.diff(TIMES), floc=0)
    result = sh.fit(TIMES, "renewal", order=0)
    assert result.parameters == pytest.approx({"shape": shape, "scale": scale}, rel=1e-3)


@pytest.mark.slow
def test_the_ratio_test_rejects_poisson_immigration_only_when_it_is_wrong():
    assert sh.likelihood_ratio_test(sh.fit(TIMES, "renewal")).p_value < 1e-6
    plain = hawkes(1, [0.4], [5])
    fits = [sh.fit(sh.simulate(plain, 300, seed=s), "renewal", initial=plain) for s in range(40)]
    assert (
        stats.kstest([sh.likelihood_ratio_test(f).p_value for f in fits], "uniform").pvalue > 0.001
    )
    with pytest.raises(sh.InputError, match="AIC"):
        sh.likelihood_ratio_test(sh.fit(TIMES))


def test_a_daily_shape_is_recovered_from_dates_and_carries_into_tomorrow():
    rates = [0.002, 0.02, 0.01, 0.004]
    model = varying(sh.PeriodicRate(period=86_400, rates=rates))
    seconds = sh.simulate(model, 1.7e9 + 4e5, start=1.7e9, seed=1)
    result = sh.fit((seconds * 1e9).astype("datetime64[ns]"), rate="periodic", bins=4)
    assert_recovers(result, rates=rates, weights=0.5, decays=3)
    assert (
        result.model.immigration.rate(86_400 * 30_000 + 8 * 3600) == result.parameters["rates[1]"]
    )


def test_a_smoothed_rate_removes_the_bias_of_a_trend():
    rate = sh.PeriodicRate(period=1000, rates=1 + 0.9 * np.sin(np.linspace(0, 2 * np.pi, 200)))
    times = sh.simulate(varying(rate), 1000, seed=1)
    plain, smooth = (sh.fit(times, rate=r, start=0, end=1000) for r in ("constant", "smooth"))
    assert plain.model.branching_ratio > 0.7
    assert any("trend" in warning for warning in plain.warnings)
    assert_recovers(smooth, weights=0.5, decays=3)
    assert smooth.aic < plain.aic
    immigrants = sh.decluster(smooth.model, times, 0, 1000).p_immigrant.sum()
    assert smooth.model.immigration.mean_rate * 1000 == pytest.approx(immigrants, rel=1e-4)


def test_a_steady_rate_gets_a_wide_bandwidth():
    result = sh.fit(sh.simulate(varying(1.0), 1000, seed=1), rate="smooth")
    assert result.model.immigration.rate.bandwidth > 100


@pytest.mark.parametrize("kernel", ["histogram", "spline"])
def test_a_delayed_kernel_is_found_without_a_formula(kernel):
    truth = sh.Spline(edges=[0, 0.5, 1, 1.5, 2], weights=[0, 0, 0.5, 0])
    times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=0.3), kernel=truth), 10_000, seed=1)
    result, lags = sh.fit(times, kernel=kernel, support=2), np.array([0.5, 1, 2])
    error = result.standard_errors["branching_ratio"]
    np.testing.assert_allclose(
        result.model.kernel.integral(lags), truth.integral(lags), atol=4 * error
    )
    assert "% of its area" in result.summary()


@pytest.mark.parametrize(("form", "c"), [("linear", 0.5), ("power", 1.2), ("exponential", 0.4)])
def test_an_impact_is_recovered(form, c):
    impact = sh.Impact(form=form, coefficient=c, marks=np.linspace(0.1, 9, 400))
    model = hawkes(1, [0.5], [2]).model_copy(update={"impact": impact})
    result = sh.fit(sh.simulate(model, 8000, seed=1), impact=form)
    assert_recovers(result, rate=1, weights=0.5, decays=2, impact=c)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "gamma"}, "`law` is no option of a hawkes fit"),
        ({"family": "renewal", "law": "pareto"}, "unknown law"),
        ({"family": "renewal", "rate": "smooth"}, "no varying rate"),
        ({"family": "renewal", "method": "mcem"}, "unknown renewal method"),
        ({"family": "renewal", "fixed": {"shape": 1e-5}}, "shape must be"),
        ({"family": "renewal", "fixed": {"rate": 1}}, "cannot fix 'rate'"),
        ({"rate": "periodic"}, "period is None"),
        ({"rate": "smooth", "bandwidth": 1e-9}, "too small"),
        ({"kernel": "spline", "edges": [1, 2]}, "rise from 0"),
        ({"marks": -MARKS, "impact": "power"}, "exponential"),
        ({"marks": MARKS[1:]}, "one for each event"),
    ],
)
def test_options_that_do_not_fit_together_are_refused_by_name(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(TIMES, **options)
