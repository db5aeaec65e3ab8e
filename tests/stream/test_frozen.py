"""Frozen keys that are filtered together get the records that each would alone."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.filters.arma import _run as arma_run
from streamhawkes.stream.keys import _frozen

import naive_correction
from naive_learn import Run, arrivals_of
from support import MODELS

HUGE = sh.ShotNoise(rate=0.3, kernel=sh.ExpSum(weights=[700], decays=[1.3]))
IMPACT = sh.Impact(form="power", coefficient=1, marks=[1, 2, 5])
TABLE = sh.LinearPredictor.from_kernel(3.0, [0.4, 0.1], support=1.0)
CASES = {name: MODELS[name] for name in ("weibull", "gamma", "regular", "arma", "contagion")} | {
    "periodic": MODELS["periodic"],
    "logarithms": sh.Model(immigration=HUGE),
    "marked": MODELS["weibull"].model_copy(update={"impact": IMPACT}),
    "table": MODELS["weibull"].with_linear(TABLE),
    "corrected": naive_correction.corrected(MODELS["arma"]),
}
EMIT = "default,log_score,wait_q90,burst_intensity"


def feed(model, count=60, keys=5):
    rng = np.random.default_rng(2)
    events = {"times": np.cumsum(rng.lognormal(-3, 2, count))}
    if model.impact:
        events["marks"] = rng.uniform(1, 5, count)
    return arrivals_of(events, model, rng.integers(keys, size=count))


def alone(model, slots, arrivals):
    """The records, from a bank for each key."""
    each = [np.flatnonzero(slots == slot) for slot in np.unique(slots)]
    frames = [Run(model, "off", EMIT).take(0 * rows, arrivals[rows]) for rows in each]
    return pl.concat(frames)[np.argsort(np.concatenate(each))]


@pytest.mark.parametrize("name", CASES)
def test_records_depend_on_neither_the_other_keys_nor_batches_nor_a_restart(name, monkeypatch):
    model, (slots, arrivals) = CASES[name], feed(CASES[name])
    expected = alone(model, slots, arrivals)
    assert_frame_equal(Run(model, "off", EMIT).take(slots, arrivals), expected, check_exact=True)
    monkeypatch.setattr(_frozen, "CHUNK", 7)
    first, second, keys = Run(model, "off", EMIT), Run(model, "off", EMIT), np.arange(5)
    before = first.take(slots[:40], arrivals[:40], [1, 3, 25])
    second.bank.restore(8 - keys, first.bank.snapshot(keys))
    assert_frame_equal(second.look(8 - keys, keys), first.look(keys, keys), check_exact=True)
    after = second.take(8 - slots[40:], arrivals[40:])
    assert_frame_equal(pl.concat([before, after]), expected, check_exact=True)
    second.bank.drop(8 - keys)
    assert_frame_equal(second.take(8 - slots, arrivals), expected, check_exact=True)


@pytest.mark.parametrize("name", ["arma", "logarithms"])
def test_keys_whose_vectors_outgrow_their_memory_are_filtered_again(name, monkeypatch):
    model, (slots, arrivals) = CASES[name], feed(CASES[name])
    expected = alone(model, slots, arrivals)
    monkeypatch.setattr(arma_run, "_MOST_KEPT", 300)
    found = Run(model, "off", EMIT).take(slots, arrivals, [35])
    assert_frame_equal(found, expected, check_exact=True)
