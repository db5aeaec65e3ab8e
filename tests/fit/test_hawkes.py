import json
import math

import numpy as np
import pytest
from scipy import optimize

import streamhawkes as sh
from streamhawkes.events._windows import to_windows
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels import ExpSumForm, OmoriForm, derivatives

import naive
from support import assert_mean, assert_recovers, hawkes, real_data

TRUTH = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
TIMES = sh.simulate(TRUTH, end=5000, seed=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda s: ExpSumForm(s, [None] * 3, [None] * 3),
        lambda s: ExpSumForm(s, [None, 0.2], [3.0, None]),
        lambda s: ExpSumForm(s, [None, 0.1, None, None], [None] * 4, total=1.0),
        lambda s: OmoriForm(s, {}),
        lambda s: OmoriForm(s, {"exponent": 1.2}),
    ],
)
@pytest.mark.slow
def test_derivatives_equal_differences_of_the_likelihood(make):
    days, window = [TIMES[:700], TIMES[700:900], []], ([0, None, 0], [None, 900, 5])
    sample = Sample(to_windows(days, *window, "error"))
    shape = make(sample)
    point = np.random.default_rng(0).normal(-0.5, 0.7, 1 + len(shape.bounds[0]))

    def fast(at):
        return derivatives(sample, math.exp(at[0]), True, shape.terms(at[1:]))

    def slow(at):
        model = sh.Model(immigration=sh.Poisson(rate=math.exp(at[0])), kernel=shape.kernel(at[1:]))
        spans = [(0, days[0][-1]), (days[1][0], 900), (0, 5)]
        return sum(naive.log_likelihood(model, d, *s) for d, s in zip(days, spans, strict=True))

    value, gradient, hessian = fast(point)
    assert value == pytest.approx(slow(point), rel=1e-9)
    np.testing.assert_allclose(gradient, naive.slope(slow, point), rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(hessian, naive.slope(lambda p: fast(p)[1], point), 1e-5, 1e-4)


def test_the_mtgox_fit_reaches_the_optimum():
    times = np.sort(np.loadtxt(real_data("mtgox_times.csv"), delimiter=",")[:, 1])
    result = sh.fit(times, "hawkes", start=np.nextafter(times[0], 0))
    assert result.converged
    assert result.aic == pytest.approx(13788.38918, abs=5e-6)


def test_a_general_optimiser_finds_nothing_better():
    result = sh.fit(TIMES, order=2, start=0, end=5000)

    def loss(x):
        return -sh.log_likelihood(hawkes(x[0], x[1:3], x[3:]), TIMES, 0, 5000)

    other = optimize.minimize(loss, [0.5, 0.4, 0.2, 2, 50], method="Nelder-Mead", tol=1e-9)
    assert result.log_likelihood == pytest.approx(-other.fun, abs=1e-6)
    assert result.aic == pytest.approx(10 + 2 * other.fun, abs=1e-5)
    assert result.bic == pytest.approx(5 * math.log(len(TIMES)) + 2 * other.fun, abs=1e-5)


@pytest.mark.parametrize(
    ("decays", "end"), [([1e-2, 1, 1e2, 1e5], 2e4), ([3e-4, 1, 1e4], 2e5), ([1e-3], 2e5)]
)
def test_decays_that_are_decades_apart_are_found(decays, end):
    weights = [0.8 / len(decays)] * len(decays)
    times = sh.simulate(hawkes(0.2, weights, decays), end, seed=1)
    result = sh.fit(times, order=len(decays), start=0, end=end)
    assert result.converged
    assert_recovers(result, rate=0.2, weights=weights, decays=decays)


def test_one_exponential_takes_the_better_of_two_time_scales():
    times = sh.simulate(hawkes(0.05, [0.75, 0.05], [0.2, 3e3]), 3e4, seed=2)
    profile = [
        sh.fit(times, fixed={"decays": b}).log_likelihood for b in np.geomspace(0.01, 1e4, 25)
    ]
    assert sh.fit(times).log_likelihood >= max(profile)


@pytest.mark.parametrize("unit", [1e-9, 1 / 86_400, 1e6])
@pytest.mark.parametrize("options", [{"order": 2}, {"kernel": "omori"}, {"kernel": "critical"}])
def test_the_fit_is_the_same_in_any_time_unit(unit, options):
    plain, scaled = sh.fit(TIMES, **options), sh.fit(TIMES * unit, **options)
    for name, value in plain.parameters.items():
        power = -1 if name.startswith(("rate", "decays")) else name == "offset"
        assert scaled.parameters[name] == pytest.approx(value * unit**power, rel=1e-6)
    shift = (len(TIMES) - 1) * math.log(unit)
    assert scaled.log_likelihood + shift == pytest.approx(plain.log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_estimates():
    model = hawkes(1, [0.5], [3])
    fits = [sh.fit(sh.simulate(model, 1500, seed=s), start=0, end=1500) for s in range(120)]
    for name, true in {"rate": 1, "weights[0]": 0.5, "decays[0]": 3}.items():
        assert_mean([((f.parameters[name] - true) / f.standard_errors[name]) ** 2 for f in fits], 1)


def test_many_short_days_are_fitted_together():
    rng = np.random.default_rng(3)
    days = [sh.simulate(TRUTH, 30, seed=rng) for _ in range(1200)]
    result = sh.fit(days, order=2, start=0, end=30)
    assert result.events == sum(map(len, days))
    assert_recovers(result, rate=0.5, weights=[0.4, 0.2], decays=[2, 50])


@pytest.mark.parametrize(
    "fixed",
    [
        {"rate": 0.5},
        {"decays": [50.0, 2.0]},
        {"decays": [None, 50.0]},
        {"weights": [0.2, None]},
        {"weights": [0.4, 0.2]},
        {"weights[1]": 0.4, "decays[0]": 50.0},
        {"branching_ratio": 0.6, "weights[0]": 0.2},
        {"rate": 0.5, "weights": [0.4, 0.2], "decays": [2.0, 50.0]},
    ],
)
def test_parameters_held_at_the_truth_stay_there(fixed):
    result, free = sh.fit(TIMES, order=2, fixed=fixed), sh.fit(TIMES, order=2)
    flat = {}
    for name, value in fixed.items():
        listed = isinstance(value, list)
        flat |= {f"{name}[{j}]": v for j, v in enumerate(value) if v} if listed else {name: value}
    for name, value in flat.items():
        assert (result.parameters[name], result.standard_errors[name]) == (pytest.approx(value), 0)
    assert result.free_parameters == 5 - len(flat)
    assert sh.log_likelihood(TRUTH, TIMES) - 1e-9 <= result.log_likelihood <= free.log_likelihood


def test_the_critical_process_is_recovered():
    kernel = sh.Critical(weights=[0.7, 0.3], decays=[0.05, 10])
    times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=0.2), kernel=kernel), 2000, seed=1)
    result = sh.fit(times, order=2, kernel="critical", start=0, end=2000)
    assert isinstance(result.model.kernel, sh.Critical)
    assert (result.free_parameters, result.warnings) == (4, ())
    assert_recovers(result, weights=[0.7, 0.3], decays=[0.05, 10])


def test_a_power_law_is_recovered_and_its_error_stated():
    kernel = sh.Omori(weight=0.6, exponent=1.5, offset=0.01)
    times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel), 4000, seed=1)
    result = sh.fit(times, kernel="omori", start=0, end=4000)
    assert_recovers(result, rate=1, weight=0.6, exponent=1.5, offset=0.01)
    assert "relative error" in result.summary()


@pytest.mark.parametrize("method", ["mle", "em"])
@pytest.mark.parametrize("initial", [hawkes(0.5, [0], [4]), hawkes(0, [0.5], [4])])
def test_a_climb_sets_out_from_a_weight_or_a_rate_of_zero(initial, method):
    found = sh.fit(TIMES[:1500], initial=initial, method=method)
    assert found.log_likelihood == pytest.approx(sh.fit(TIMES[:1500]).log_likelihood, abs=1e-4)


def test_order_zero_is_the_poisson_process():
    result = sh.fit(TIMES, order=0, start=0, end=5000)
    assert result.model.kernel is None
    assert result.parameters == {"rate": pytest.approx(len(TIMES) / 5000)}
    assert result.standard_errors == {"rate": pytest.approx(math.sqrt(len(TIMES)) / 5000)}


@pytest.mark.parametrize("seed", range(10))
def test_poisson_events_show_no_self_excitation(seed):
    times = np.cumsum(np.random.default_rng(seed).exponential(size=5000))
    assert sh.fit(times).model.branching_ratio < 0.15


def test_regular_events_leave_the_kernel_undetermined():
    result = sh.fit(np.arange(1000.0))
    assert result.model.branching_ratio < 1e-6
    assert "undetermined" in result.summary()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["standard_errors"] == {
        "rate": pytest.approx(999**-0.5), "weights[0]": None, "decays[0]": None,
        "branching_ratio": None,
    }  # fmt: skip


def test_a_fit_that_is_cut_short_says_so(caplog):
    result = sh.fit(TIMES, order=2, max_iterations=0)
    assert not result.converged
    assert "NOT CONVERGED" in result.summary()
    assert "has not converged" in caplog.text


def test_a_fit_that_runs_to_a_limit_says_so():
    result = sh.fit(np.log1p(np.arange(2000.0) / 100))
    assert not result.converged
    assert "trend" in result.warnings[0]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 2, 3], {}, "too few events: 2 after the start, to fit 3"),
        ([], {"start": 0, "end": 1}, "too few events"),
        (TIMES, {"family": "hawks"}, "unknown family 'hawks'"),
        ({}, {}, "no realisation"),
        (TIMES, {"fixed": [("rate", 1)]}, "give a mapping"),
        (TIMES, {"rate": "periodic", "period": [1, 2]}, "period is"),
        (TIMES, {"rate": "smooth", "bandwidth": 1e-320}, "too small"),
        (TIMES, {"kernel": "histogram", "edges": 3}, "rise from 0"),
        (TIMES, {"order": -1}, "order is -1"),
        (TIMES, {"fixed": {"decay": 2}}, r"cannot fix 'decay'.*decays\[0\]"),
        (TIMES, {"fixed": {"decays": -2}}, "positive"),
        (TIMES, {"fixed": {"weights": [0.9, None], "branching_ratio": 0.5}}, "cannot make"),
        (TIMES, {"fixed": {"rate": 0}, "start": 0}, "impossible"),
    ],
)
def test_a_fit_that_cannot_be_done_is_refused(times, options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(times, **options)
