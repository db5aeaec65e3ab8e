from itertools import pairwise

import numpy as np
import pytest
from scipy import optimize

import streamhawkes as sh

import naive
from support import assert_recovers, hawkes, typed

TRUTH = typed([0.5, 0.3], [[0.3, 0.25], [0.4, 0.15]], [[2, 10], [0.7, 4]])
EVENTS = sh.simulate(TRUTH, 5000, seed=1)


def test_a_network_of_ten_types_is_recovered_and_the_penalty_finds_its_links():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.1, 0.25, (10, 10)) * (rng.random((10, 10)) < 0.25)
    events = sh.simulate(typed([0.3] * 10, weights, [2]), 8000, seed=1)
    result = sh.fit(events)
    errors = np.reshape([e for n, e in result.standard_errors.items() if "<-" in n], (10, 10))
    assert (np.abs(result.model.kernel.branching_matrix - weights) < 4.5 * errors).all()
    assert_recovers(
        result, rate=[0.3] * 10, decays=2, branching_ratio=max(abs(np.linalg.eigvals(weights)))
    )
    sparse = sh.fit(events, penalty=500, fixed={"decays": 2})
    assert ((sparse.model.kernel.branching_matrix > 0) == (weights > 0)).all()
    assert sparse.free_parameters == 10 + np.count_nonzero(weights)


def test_a_decay_for_each_pair_is_recovered():
    result = sh.fit(EVENTS, decays="pair")
    assert_recovers(result, rate=[0.5, 0.3], weights=[0.3, 0.25, 0.4, 0.15], decays=[2, 10, 0.7, 4])


def test_the_optimum_and_its_errors_are_those_of_the_filters_likelihood():
    events = EVENTS[:1500]
    result = sh.fit(events)
    names = [name for name in result.parameters if name != "branching_ratio"]

    def likelihood(x):
        return sh.log_likelihood(typed(x[[0, 3]], [x[1:3], x[4:6]], x[6:]), events)

    point = np.array([result.parameters[name] for name in names])
    assert -optimize.minimize(lambda x: -likelihood(x), point).fun < result.log_likelihood + 1e-6
    hessian = naive.slope(lambda x: naive.slope(likelihood, x, 1e-4), point, 1e-4)
    expected = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose([result.standard_errors[name] for name in names], expected, 1e-3)


@pytest.mark.parametrize("decays", ["shared", "pair"])
def test_em_never_falls_and_meets_the_direct_fit(decays):
    start = typed([1, 1], [[0.1, 0.1], [0.1, 0.1]], [1])
    em = sh.fit(EVENTS[:3000], method="em", decays=decays, initial=start)
    assert all(later >= earlier for earlier, later in pairwise(em.trace))
    assert em.converged
    assert em.log_likelihood == pytest.approx(
        sh.fit(EVENTS[:3000], decays=decays).log_likelihood, abs=1e-3
    )


def test_one_type_fits_as_no_type_does():
    times = sh.simulate(hawkes(0.5, [0.4, 0.2], [2, 50]), 3000, seed=1)
    one, plain = sh.fit(times, order=2, types=["x"] * len(times)), sh.fit(times, order=2)
    assert one.aic == pytest.approx(plain.aic, abs=1e-6)
    for figures in ("parameters", "standard_errors"):
        found, expected = (list(getattr(result, figures).values()) for result in (one, plain))
        assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("mask", [[[1, 0], [1, 0]], [("a", "a"), ("a", "b")]])
def test_a_mask_keeps_links_at_zero(mask):
    result = sh.fit(EVENTS, mask=mask)
    assert (result.model.kernel.branching_matrix > 0).tolist() == [[True, False], [True, False]]
    assert result.free_parameters == 5


def test_realisations_may_have_different_types_and_a_rare_one():
    days = [EVENTS.times[:800], EVENTS.times[800:1600]]
    labels = [EVENTS.types[:800], np.where(np.arange(800) == 400, "c", "b")]
    result = sh.fit(days, types=labels)
    assert result.model.types == ("a", "b", "c")
    assert result.log_likelihood == pytest.approx(
        sh.log_likelihood(result.model, days, types=labels)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "renewal"}, "`types` cannot go with `family"),
        ({"mask": [("a", "z")]}, "`mask` must"),
        ({"penalty": -1}, "penalty"),
    ],
)
def test_what_types_cannot_take_is_refused(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(EVENTS, **options)
