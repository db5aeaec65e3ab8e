"""The verdict names a miss of the counts, and only a real one. The events are simulated."""

import re

import pytest

import streamhawkes as sh
from streamhawkes.report._subject import Subject
from streamhawkes.report.page._verdict import verdict_of

from support import hawkes

TRUTH = hawkes(0.5, [0.6], [2.0])


def verdict(model, seed=1):
    return verdict_of(Subject(sh.goodness_of_fit(model, sh.simulate(TRUTH, 3000, seed=seed))))


@pytest.mark.parametrize(("weight", "word"), [(0.3, "low"), (0.85, "high")])
def test_a_miss_is_in_the_headline_with_its_figures(weight, word):
    found = verdict(hawkes(0.5, [weight], [2.0]))
    assert found.headline.endswith(f"its counts are too {word}")
    forecast, came = re.search(
        r"forecast (\S+) events on average, and (\S+) came", found.reasons
    ).groups()
    assert (float(forecast) < float(came)) == (word == "low")


@pytest.mark.parametrize("seed", range(5))
def test_the_true_model_has_none(seed):
    assert "counts" not in verdict(TRUTH, seed).headline
