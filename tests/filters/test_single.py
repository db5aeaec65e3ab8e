"""One event at a time takes short ways, which must end where the batch filter does."""

import math
from datetime import datetime
from decimal import Decimal

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.filters import Arrivals

import naive_correction
from support import MODELS, typed

IMPACT = sh.Impact(form="power", coefficient=1, marks=[1, 2, 5])
HUGE = sh.ShotNoise(rate=0.3, kernel=sh.ExpSum(weights=[700], decays=[1.3]))
BARE = MODELS | {
    "logarithms": sh.Model(immigration=HUGE),
    "corrected": naive_correction.corrected(MODELS["weibull"]),
}
TYPED = typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3])
MARKED = {
    name: MODELS[name].model_copy(update={"impact": IMPACT})
    for name in ("hawkes", "weibull", "arma")
}
FAMILIES = "hawkes", "weibull", "arma"


def stored(state):
    return {name: array.tolist() for name, array in state.snapshot().items()}


def uneven(count):
    """Times with bursts and long silences, which no model here expects."""
    return np.cumsum(np.random.default_rng(1).lognormal(-1.5, 2.2, count))


@pytest.mark.parametrize("name", BARE)
def test_single_updates_and_forecasts_are_those_of_a_batch_to_the_last_bit(name):
    times, (one, many) = uneven(30), (sh.track(BARE[name], 0, max_candidates=9) for _ in range(2))
    updates, outlook = many.take(Arrivals(np.diff(times, prepend=0), times))
    quantiles = outlook.inverse_compensator(-math.log1p(-0.9))
    expected = np.c_[
        updates.intensity, outlook.expected_wait(), outlook.expected_count(2.0), quantiles
    ]
    found = [
        (one.update(time), one.expected_wait(), one.expected_count(2), one.wait_quantile(0.9))
        for time in times.tolist()
    ]
    np.testing.assert_array_equal(found, expected)
    assert stored(one) == stored(many)


@pytest.mark.parametrize("name", ["weibull", "gamma", "lognormal", "arma", "contagion"])
@pytest.mark.parametrize("level", [0, 1e-6, 0.7, 40, math.inf])
def test_the_compiled_search_finds_the_waits_of_the_general_one(name, level):
    times = uneven(30)
    outlook = sh.track(MODELS[name], 0).take(Arrivals(np.diff(times, prepend=0), times))[1]
    expected = outlook._invert(np.arange(len(times)), level)
    np.testing.assert_allclose(outlook.inverse_compensator(level), expected, rtol=1e-7)


@pytest.mark.parametrize("model", [TYPED, naive_correction.corrected(TYPED), *MARKED.values()])
def test_single_types_and_marks_are_those_of_a_batch(model):
    times, (one, many) = uneven(20), (sh.track(model, 0) for _ in range(2))
    labels = {"types": list("abba" * 5)} if model.types else {"marks": [1.0, 2, 0.5, 7.0] * 5}
    expected = many.update_many(times, **labels).intensity.tolist()
    ((name, values),) = labels.items()
    events = zip(times.tolist(), values, strict=True)
    assert [one.update(time, **{name[:-1]: value}) for time, value in events] == expected
    assert stored(one) == stored(many)


REFUSED = [
    *[
        (MODELS[name], arguments, message)
        for name in FAMILIES
        for arguments, message in [
            ((math.nan,), "finite number"),
            ((math.inf,), "finite number"),
            ((10**400,), "finite number"),
            (("3.0",), "finite number"),
            ((np.timedelta64(3, "s"),), "give a number"),
            ((1.5,), "earlier than the last event"),
            ((np.float64(2),), "ties with the last event"),
            ((3.0, "a"), "the model has none"),
            ((3.0, None, "large"), "marks"),
        ]
    ],
    *[
        (model, arguments, message)
        for model in MARKED.values()
        for arguments, message in [((3.0,), "needs each event's mark"), ((3.0, None, -1.0), "-1.0")]
    ],
    (TYPED, (3.0,), "give each event's"),
    (TYPED, (3.0, "c"), "unknown type 'c'"),
]


@pytest.mark.parametrize(("model", "arguments", "message"), REFUSED)
def test_a_refused_event_names_its_fault_and_changes_nothing(model, arguments, message):
    state = sh.track(model, 0)
    state.update(2.0, "a" if model.types else None, 2.0 if model.impact else None)
    before = stored(state)
    with pytest.raises(sh.InputError, match=message):
        state.update(*arguments)
    assert stored(state) == before


@pytest.mark.parametrize("name", FAMILIES)
def test_any_kind_of_number_or_date_is_a_time(name):
    expected = sh.track(MODELS[name], 0).update_many([1, 2, 3, 4, 5, 6]).intensity.tolist()
    state = sh.track(MODELS[name], 0)
    times = 1, np.float64(2), np.float32(3), np.int64(4), Decimal(5)
    assert [*map(state.update, times), state.update(time=6.0)] == expected
    state = sh.track(MODELS[name], datetime(2024, 1, 2))
    times = datetime(2024, 1, 2, 0, 0, 1), 2.0, np.datetime64("2024-01-02T00:00:03")
    assert [*map(state.update, times)] == expected[:3]


@pytest.mark.parametrize("name", FAMILIES)
def test_an_outlook_and_a_snapshot_stay_as_they_were_when_the_state_goes_on(name):
    state = sh.track(MODELS[name], 0)
    state.update(1.0)
    outlook, snapshot, wait = state.outlook(), state.snapshot(), state.expected_wait()
    state.update(1.1)
    assert outlook.expected_wait()[0] == wait
    state.restore(snapshot)
    state.update(1.2)
    assert snapshot["clock"][0] == 1.0
