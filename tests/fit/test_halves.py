"""A long pass is made in two halves, which must add up to the pass in one piece."""

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes._numeric.cores import _blas, one_blas_thread
from streamhawkes.events import to_windows
from streamhawkes.filters import _likelihood
from streamhawkes.fit._optimise import Differenced
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general import Problem, RatePart
from streamhawkes.fit.kernels import ExpSumForm, _derivatives

from support import hawkes

# The slowest component remembers the whole window.
MODEL = hawkes(0.5, [0.2, 0.3, 0.1], [1e-3, 2.0, 300.0])
TIMES = sh.simulate(MODEL, 1500, seed=1)


@pytest.mark.parametrize("start", [None, 0.0])
def test_the_likelihood_is_the_same_in_halves(start, monkeypatch):
    whole = sh.log_likelihood(MODEL, TIMES, start, 1600)
    monkeypatch.setattr(_likelihood, "LONG", 2)
    assert sh.log_likelihood(MODEL, TIMES, start, 1600) == pytest.approx(whole, rel=1e-13)


@pytest.mark.parametrize("start", [None, 0.0])
@pytest.mark.parametrize("sizes", [[1200], [100, 900, 200], [600, 600], [599, 1, 600]])
@pytest.mark.parametrize(("probes", "weighted"), [(0, False), (0, True), (1, False)])
def test_the_derivatives_are_the_same_in_halves(start, sizes, probes, weighted, monkeypatch):
    sample = Sample(to_windows([TIMES[:size] for size in sizes], start, 1600, "error"))
    rng = np.random.default_rng(0)
    w, b = np.array([0.2, 0.3, 0.0 if probes else 0.1]), np.array([1e-3, 300.0, 0.02])
    weighting = _derivatives.Weighting.of(sample, rng.random(len(sample) * weighted))
    args = sample, 0.5, w, b, rng.random((4, 7)), weighting, probes
    whole = _derivatives.sweep(*args)
    monkeypatch.setattr(_derivatives, "LONG", 2)
    for found, expected in zip(_derivatives.sweep(*args), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("place", [0, 1, 511, 512, 513, len(TIMES) // 2, len(TIMES) // 2 + 1, -1])
@pytest.mark.parametrize("fault", ["a tie", "a fall", "nan", "inf"])
@pytest.mark.parametrize("start", [None, 0.0])
def test_a_long_array_is_refused_as_a_short_one_is(place, fault, start, monkeypatch):
    times, before = TIMES.copy(), TIMES[place - 1 if place else 1]
    fall = before - 1e-9 if place else before + 1e-9
    times[place] = {"a tie": before, "a fall": fall, "nan": np.nan, "inf": np.inf}[fault]
    with pytest.raises(sh.InputError) as short:
        sh.log_likelihood(MODEL, times, start)
    monkeypatch.setattr(_likelihood, "LONG", 2)
    with pytest.raises(sh.InputError) as long:
        sh.log_likelihood(MODEL, times, start)
    assert str(long.value) == str(short.value)


def test_a_fit_holds_blas_to_one_thread_and_the_last_to_end_lets_go():
    def threads():
        return {pool["num_threads"] for pool in _blas().select(user_api="blas").info()}

    with _blas().limit(limits=2, user_api="blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_one_difference_serves_all_the_steps_of_a_rate():
    sample = Sample(to_windows(TIMES, 0, 1600, "error"))
    steps = RatePart(sample, sh.PeriodicRate(period=50, rates=[1] * 6), [None] * 6)
    problem = Problem(sample, steps, ExpSumForm.of(sample, 3, {}, "exp-sum"))
    point = problem.point_of(MODEL) + np.random.default_rng(0).normal(0, 0.3, 12)
    together, one_by_one = (
        Differenced(problem.value_and_gradient, problem.bounds, separate)(point)[2]
        for separate in (problem.separate, 0)
    )
    assert problem.separate == 6
    np.testing.assert_allclose(together, one_by_one, rtol=1e-4, atol=1e-3)
