"""Bare arrays become checked events."""

import numpy as np
import pytest

from streamhawkes import InputError
from streamhawkes.events import to_events


def test_only_events_of_one_type_merge_and_the_first_gives_the_mark():
    events = to_events([1, 1, 1, 2], "merge", types=list("abaa"), marks=[5, 6, 7, 8])
    assert (events.times.tolist(), events.merged) == ([1, 1, 2], 1)
    assert (events.types.tolist(), events.marks.tolist()) == (list("aba"), [5, 6, 8])


def test_dates_a_nanosecond_apart_do_not_tie_however_far_from_the_first():
    dates = np.datetime64("2000-01-01", "ns") + np.array([0, 10**18, 10**18 + 1])
    events = to_events(dates)
    assert (np.diff(events.times) > 0).all()
    assert (events.origin_ns, events.unit) == (946_684_800 * 10**9, "s")


def test_a_slice_keeps_its_origin_and_its_labels():
    dates = np.datetime64("2024-01-01", "s") + np.arange(3)
    events = to_events(dates, types=list("aba"))
    assert (events[1:].origin_ns, events[1:].types.tolist()) == (events.origin_ns, ["b", "a"])


@pytest.mark.parametrize(
    ("times", "ties", "message"),
    [
        ([1, 1], "error", '`ties="merge"`.*`ties="spread"`'),
        ([1, 1], "spread", "pass `tick`"),
        ([[1, 2]], "error", "flat sequence"),
        (np.zeros((1, 2), "datetime64[s]"), "error", "flat sequence"),
    ],
)
def test_a_refusal_gives_the_remedy(times, ties, message):
    with pytest.raises(InputError, match=message):
        to_events(times, ties)
