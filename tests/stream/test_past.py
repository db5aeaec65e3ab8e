"""The bounded past gives any kernel nearly the sum that all the events would."""

import numpy as np
import pytest

from streamhawkes.filters import Arrivals
from streamhawkes.stream.layers._past import EXACT, MOST_EVENTS, Past
from streamhawkes.stream.store._records import from_records, to_records

from naive_learn import Run, moments_of
from support import hawkes


def past_of(times, cuts=()):
    past, gaps = Run(None, None).layers.find(Past), np.diff(times, prepend=times[0])
    for rows in np.split(np.arange(len(times)), cuts):
        past.step(
            moments_of(np.zeros(len(rows), np.int64), Arrivals(gaps[rows], times[rows])), None
        )
    return past


def recalled(past, model):
    ((_, events),) = past.events(np.zeros(1, np.int64), [model] if model else [])
    return events.clock


@pytest.mark.parametrize("seed", range(4))
def test_every_decay_gets_the_direct_sum_through_bursts_and_closed_nights(seed):
    rng = np.random.default_rng(seed)
    gaps = rng.weibull(0.5, 40_000) + 1e-9
    gaps[rng.integers(len(gaps), size=8)] += 20_000
    times = np.cumsum(gaps)
    past = past_of(times)
    assert past.snapshot(np.zeros(1, np.int64))["groups:shapes"][0, 1] <= 96
    for decay in np.geomspace(1e-6, 10, 15):
        clock = recalled(past, hawkes(1.0, [0.5], [decay]))
        found, wanted = (np.exp(-decay * (times[-1] - events)).sum() for events in (clock, times))
        assert found == pytest.approx(wanted, rel=0.005), decay
    np.testing.assert_allclose(recalled(past, None), times[-EXACT:], rtol=1e-12)


def test_the_past_is_bounded_and_does_not_depend_on_the_batches():
    times = np.cumsum(np.random.default_rng(0).exponential(size=5 * MOST_EVENTS))
    model = hawkes(1.0, [0.5], [1e-9])
    whole = recalled(past_of(times), model)
    assert MOST_EVENTS <= len(whole) < 2 * MOST_EVENTS
    np.testing.assert_array_equal(recalled(past_of(times, [1, 70, 71, 9000]), model), whole)


def test_records_give_their_columns_back_in_any_company():
    columns = {
        "rows": np.arange(6.0).reshape(3, 2),
        "seen": np.array([True, False, True]),
        "part:values": np.arange(7, dtype=np.int32),
        "part:shapes": np.array([[0, 2, 3], [2, 1, 1]]),
    }
    first, second, third = to_records("a label", columns, 3)
    (other,) = to_records("", {"rows": np.ones((1, 2))}, 1)
    (numbers, label, found), (alone, _, _) = from_records([third, other, second, first])
    assert (numbers.tolist(), alone.tolist(), label) == ([0, 2, 3], [1], "a label")
    assert {name: column.tolist() for name, column in found.items()} == {
        "rows": [[4, 5], [2, 3], [0, 1]],
        "seen": [True, False, True],
        "part:values": [6, 0, 1, 2, 3, 4, 5],
        "part:shapes": [[0, 1, 1], [2, 2, 3]],
    }
