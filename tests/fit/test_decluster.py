import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh

from support import MODELS, assert_mean, hawkes, typed

CASES = {
    "omori": MODELS["omori"],
    "renewal": MODELS["gamma"],
    "delayed": sh.Model(
        immigration=sh.Poisson(rate=2), kernel=sh.Spline(edges=[0, 1, 2, 3], weights=[0, 0, 0.7])
    ),
    "marked": hawkes(2, [0.7], [0.5]).model_copy(
        update={"impact": sh.Impact(form="power", coefficient=2, marks=[1, 2, 9])}
    ),
    "typed": typed([1, 1], [[0.1, 0.6], [0.5, 0]], [[5, 0.5], [1, 1]]),
}


def parent_shares(model, events):
    """The n by n matrix that the product never makes."""
    times = np.asarray(events)
    heights = model.kernel(times[:, None] - times)
    if model.types:
        rows, columns = np.indices(heights.shape[:2])
        heights = heights[rows, columns, events.codes[rows], events.codes[columns]]
    heights = np.tril(heights, -1) * (model.impact(events.marks) if model.impact else 1)
    return heights / np.maximum(heights.sum(axis=1, keepdims=True), 1e-300)


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
def test_parents_follow_the_full_matrix(model):
    events = sh.simulate(model, 100, seed=1)[:150]
    causes, shares = sh.decluster(model, events), parent_shares(model, events)
    possible = shares.any(axis=1)
    assert causes.parent.tolist() == np.where(possible, shares.argmax(axis=1), -1).tolist()
    np.testing.assert_allclose(causes.p_parent, causes.p_offspring * shares.max(axis=1), atol=1e-6)
    trees = causes.sample_trees(300, seed=1)
    assert_mean((trees == -1).sum(axis=1), causes.p_immigrant.sum())
    draws, children = np.nonzero(trees >= 0)
    parents = trees[draws, children]
    assert (shares[children, parents] > 0).all()
    # Each drawn parent's place in its child's distribution is uniform.
    jitter = np.random.default_rng(0).random(len(parents)) * shares[children, parents]
    assert stats.kstest(shares.cumsum(axis=1)[children, parents] - jitter, "uniform").pvalue > 0.001


def test_smoothed_probabilities_are_calibrated_on_true_labels():
    times, causes = sh.simulate_labelled(MODELS["gamma"], 8000, seed=1)
    chances = sh.decluster(MODELS["gamma"], times, 0, 8000).p_immigrant
    for low in (0, 0.25, 0.5, 0.75):
        chosen = (chances >= low) & (chances <= low + 0.25)
        assert_mean((causes[chosen] == "immigrant") - chances[chosen], 0)
