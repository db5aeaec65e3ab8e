"""What an earlier release pickled still opens, and answers as it did there."""

import pickle

import pytest

from .going_on import answers, assert_same, cases, river_answers


@pytest.mark.parametrize(("folder", "name", "case"), cases("river"))
@pytest.mark.slow
def test_a_pickled_river_estimator_goes_on(folder, name, case):
    estimator = pickle.loads((folder / f"river/{name}.pickle").read_bytes())
    assert_same(river_answers(estimator, folder, case), case["next"])


@pytest.mark.parametrize(("folder", "name", "case"), cases("pickles"))
def test_a_pickled_model_state_or_result_answers(folder, name, case):
    value = pickle.loads((folder / f"pickles/{name}.pickle").read_bytes())
    assert_same(answers(value, folder, case), case["next"])
