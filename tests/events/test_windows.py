"""When events were observed: windows, and the sessions of a market."""

import numpy as np
import pytest

from streamhawkes import InputError, split_events
from streamhawkes.events import to_windows


def test_an_event_at_the_start_is_history():
    (window,) = to_windows([1, 2, 4], None, 7, "error")
    assert (window.scored.tolist(), window.gaps.tolist(), window.tail) == ([2, 4], [0, 1, 2], 3)


def test_realisations_share_one_list_of_types():
    first, second = to_windows([[1, 2], [3]], 0, [2, 5], "error", types=[["b", "c"], ["a"]])
    assert first.types == second.types == ("b", "c", "a")
    assert (second.codes.tolist(), second.end) == ([2], 5)


def test_opening_hours_follow_daylight_saving():
    dates = np.array(["2024-03-08T13:45", "2024-03-08T14:45", "2024-03-11T13:45"], "datetime64[s]")
    sessions = split_events(dates, hours="09:30-16:00", time_zone="America/New_York")
    assert [session.times.tolist() for session in sessions] == [[3600], [3 * 86_400]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "`gap` or `hours`"),
        ({"hours": "09:00-10:00"}, "check them and `time_zone`"),
        ({"hours": "09:00-10:00", "time_zone": "Mars/Base"}, "unknown time_zone"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        split_events([1, 2], **keywords)
