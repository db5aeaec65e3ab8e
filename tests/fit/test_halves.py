"""A long pass is made in two halves, which must add up to the pass in one piece."""

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.events import to_windows
from streamhawkes.filters import _likelihood
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels import _derivatives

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
