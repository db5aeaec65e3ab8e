"""Frozen keys that are filtered together get the records that each would alone."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.filters.arma import _run as arma_run
from streamhawkes.stream.keys import _frozen

import naive_correction
from naive_learn import FAMILIES, Run, arrivals_of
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
    if model.types:
        events["types"] = rng.choice(model.types, count)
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


@pytest.mark.parametrize("name", [*CASES, "typed"])
def test_ticks_of_many_keys_are_those_of_each_state_after_its_silence(name):
    model = CASES.get(name) or FAMILIES[name]
    slots, arrivals = feed(model)
    run, waits = Run(model, "off", EMIT), np.array([0, 0.01, 0.3, 2, 40])
    run.take(slots, arrivals)
    found = run.look(np.arange(5), waits)
    states = [run.bank.state(slot).after(wait) for slot, wait in enumerate(waits)]
    assert found["expected_wait"].to_list() == pytest.approx([s.expected_wait() for s in states])
    assert found["expected_count"].to_list() == pytest.approx([s.expected_count(1) for s in states])


@pytest.mark.parametrize(
    ("name", "learn", "is_dear"),
    [("periodic", "online", False), ("periodic", "window", True), ("arma", "off", True)],
)
async def test_a_dear_run_says_why_at_its_start(caplog, name, learn, is_dear):
    with caplog.at_level("INFO"):
        pipeline = sh.Pipeline([0.5, 2.5], CASES[name], learn=learn, every=1.0)
        assert len([record async for record in pipeline]) == 2
    assert ("may cost over 50 times that of a plain model" in caplog.text) == is_dear
