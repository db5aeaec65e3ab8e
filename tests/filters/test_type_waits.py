"""The wait for the next event of each type."""

import math

import numpy as np
import pytest

import streamhawkes as sh

from support import assert_mean, typed


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_the_waits_are_those_of_sampled_futures(unit):
    weights = [[[0.3, 0.1], [0.0, 0.2]], [[0.1, 0.3], [0.1, 0.0]]]
    state = sh.track(typed([0.8 / unit, 0.05 / unit], weights, [0.7 / unit, 40 / unit]), start=0)
    state.update_many(np.array([1.0, 1.2, 1.21]) * unit, types=["b", "a", "a"])
    paths = state.sample_paths(40 * unit, 3000, seed=1)
    for name in "ab":
        waits = np.array([path.times[path.types == name][0] for path in paths]) - state.time
        assert_mean(waits, state.expected_wait_by_type()[name])
        assert_mean(waits <= state.wait_quantile_by_type(0.3)[name], 0.3)


def test_a_lone_type_waits_as_the_state_does_and_one_that_cannot_come_for_ever():
    state = sh.track(typed([0.5, 0.0], [[0.5, 0.0], [0.0, 0.0]], [2.0]), start=0)
    state.update(1.0, type="a")
    assert state.expected_wait_by_type() == pytest.approx(
        {"a": state.expected_wait(), "b": math.inf}
    )
    median = {"a": state.wait_quantile(0.5), "b": math.inf}
    assert state.wait_quantile_by_type(0.5) == pytest.approx(median, rel=1e-3)
