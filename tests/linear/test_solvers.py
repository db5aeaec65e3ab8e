import logging

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.linear import LinearFit, fit_linear, moments
from streamhawkes.linear._covariance import Covariance
from streamhawkes.linear._fit import solve

import naive_linear
from support import hawkes

EXAMPLE = hawkes(1.0, [0.75], [2.0])
ORDERS = {
    "direct": 2,
    "whittle": 2,
    "innovations": 2,
    "forward-euler": 1,
    "backward-euler": 1,
    "rk2": 2,
    "midpoint": 2,
}


@pytest.mark.parametrize("solver", ORDERS)
@pytest.mark.parametrize("model", [EXAMPLE, naive_linear.TWO_TYPES], ids=["one type", "two types"])
@pytest.mark.slow
def test_each_solver_converges_to_the_hawkes_kernel_at_its_order(model, solver):
    lags = np.linspace(0, 6, 2401)
    fits = [fit_linear(model, 6.0, solver, steps=steps) for steps in (200, 400)]
    coarse, fine = (np.abs(fit.kernel(lags) - model.kernel(lags)).max() for fit in fits)
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[solver], abs=0.2)


@pytest.mark.parametrize("solver", ["direct", "innovations"])
def test_the_recursion_equals_the_dense_solvers(solver):
    events = sh.simulate(naive_linear.TWO_TYPES, end=2000, seed=1)
    fast, slow = (fit_linear(events, 3.0, name, steps=30) for name in ("whittle", solver))
    assert fast.kernel(fast.lags) == pytest.approx(slow.kernel(fast.lags), abs=1e-10)


def test_the_papers_first_example_is_solved_within_its_errors():
    lags = np.linspace(0, 10, 10001)

    def error(fit):
        return np.trapezoid((fit.kernel(lags) - EXAMPLE.kernel(lags)) ** 2, lags)

    assert error(fit_linear(EXAMPLE, 4.0, steps=400)) < 1.4e-5
    samples = [sh.simulate(EXAMPLE, end=500, seed=seed) for seed in range(30)]
    assert np.mean([error(fit_linear(times, 4.0, start=0, end=500)) for times in samples]) < 7.3e-2


def test_the_partial_autocorrelation_ends_with_a_hawkes_kernel():
    kernel = sh.Spline(edges=[0, 0.5, 1.0], weights=[0.2, 0.4])
    model = sh.Model(immigration=sh.Poisson(rate=1.0), kernel=kernel)
    fit = fit_linear(model, 3.0, steps=150)
    beyond = fit.lags > 1.05
    assert np.abs(fit.partial_autocorrelation[beyond]).max() < 1e-4
    assert fit.covariance[beyond].max() > 0.5
    shorter = fit_linear(model, 0.5, steps=200).kernel(0.495)
    assert np.interp(0.495, fit.lags, fit.partial_autocorrelation) == pytest.approx(shorter, 0.03)
    assert 1.0 <= fit_linear(model).support <= 4.0


def test_the_innovations_kernel_ends_with_a_neyman_scott_burst():
    burst = sh.Spline(edges=[0, 0.5, 1.0], weights=[1.0, 2.0])
    model = sh.Model(immigration=sh.ShotNoise(rate=1.0, kernel=burst, observed=False))
    fit = fit_linear(model, 10.0, "innovations", steps=400)
    beyond = [1.1, 1.5, 2.0]
    assert np.abs(fit.moving_average(beyond)).max() < 1e-2 * np.abs(fit.kernel(beyond)).max()
    assert fit.moving_average(0.0) == pytest.approx(fit.kernel(0.0))


def test_a_kernel_that_is_too_fast_for_the_grid_keeps_its_area():
    model = hawkes(1.0, [0.6, 0.2], [1e6, 2.0])
    fit = fit_linear(model, 5.0, steps=50)
    assert fit.intercept == pytest.approx(1.0, rel=0.015)
    assert fit.count_variance(1e5) == pytest.approx(1e5 * moments(model).spectrum(0.0), rel=0.03)


def test_a_covariance_that_is_not_positive_definite_is_repaired_by_name(caplog):
    impossible = Covariance(np.array([1.0]), 0.1, np.full((20, 1, 1), -1.0), 100.0)
    with caplog.at_level(logging.WARNING):
        fit = solve(impossible, "whittle", ())
    assert "not positive definite" in caplog.text
    assert fit.shrinkage == pytest.approx(0.525, abs=0.002)
    assert 0 < fit.count_variance(3.0) < 3.0
    assert LinearFit(fit.predictor).mean_rate == pytest.approx(1.0)


def test_a_scheme_that_diverges_says_so():
    with pytest.raises(sh.InputError, match="backward-euler scheme diverges"):
        fit_linear(EXAMPLE, 20.0, "backward-euler", steps=5)
