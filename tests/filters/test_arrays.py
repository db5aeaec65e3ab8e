"""How functions read bare arrays and their windows."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.events._ties import to_events

from support import hawkes

MODEL = hawkes(0.6, [0.4], [3])


@pytest.mark.parametrize(
    ("times", "window", "message"),
    [
        ([1, 3, 2], {}, r"times\[2\] = 2.0 is earlier than times\[1\] = 3.0; sort"),
        ([1, 2, 2], {}, r'times\[2\] = 2.0 ties.*ties="merge"'),
        ([1, np.nan, 2], {}, r"times\[1\] is nan"),
        ([1, 2, np.inf], {}, r"times\[2\] is inf"),
        ([[1, 2], [4, 3]], {}, r"times\[1\]\[1\]"),
        (["a", "b"], {}, "must be numbers"),
        ([], {}, "no events"),
        ([1, 2], {"start": 1.5}, "before start"),
        ([1, 2], {"end": 1.5}, "after end"),
        ([1, 2], {"end": np.nan}, "end is nan"),
        ([[1], [2]], {"start": [0, 0, 0]}, "3 values for 2"),
        ([1, 2], {"ties": "drop"}, "choose from error, merge, spread"),
    ],
)
def test_bad_times_are_refused_with_their_place(times, window, message):
    with pytest.raises(sh.InputError, match=message):
        sh.log_likelihood(MODEL, times, **window)


def test_any_numeric_layout_gives_the_same_answer():
    frozen = np.array([1.0, 2.0, 4.0])
    frozen.flags.writeable = False
    forms = [(1, 2, 4), np.array([1, 2, 4], np.int32), np.array([1.0, 0, 2, 0, 4])[::2], frozen]
    assert {sh.log_likelihood(MODEL, form) for form in forms} == {sh.log_likelihood(MODEL, frozen)}


def test_dates_keep_their_nanoseconds():
    dates = np.datetime64("2024-01-02T09:30:00", "ns") + np.array([0, 1, 3, 10**9])
    assert sh.log_likelihood(MODEL, dates) == sh.log_likelihood(MODEL, [0, 1e-9, 3e-9, 1])


def test_a_state_follows_dates_across_calls():
    dates = np.datetime64("2024-01-02T09:30:00", "ms") + np.array([0, 100, 350, 900])
    state = sh.track(MODEL)
    state.update_many(dates[:2])
    expected = sh.track(MODEL).update_many(dates).intensity[2:]
    np.testing.assert_allclose(state.update_many(dates[2:]).intensity, expected, rtol=1e-12)


def test_ties_merge_or_spread_within_the_tick():
    times = [1, 1, 1, 1, 3, 4, 4]
    assert to_events(times, "merge").times.tolist() == [1, 3, 4]
    assert to_events(times, "merge").merged == 4
    assert to_events(times, "spread").times.tolist() == [1, 1.25, 1.5, 1.75, 3, 4, 4.5]
    assert to_events([1, 1, 2], "spread", tick=0.5).times.tolist() == [1, 1.25, 2]


SECONDS = np.array([0, 0.1, 0.35, 0.9])
DATES = np.datetime64("2024-01-02T09:30:00", "ns") + (SECONDS * 1e9).astype(int)


def test_a_window_of_dated_events_takes_dates_and_refuses_epochs():
    second = np.timedelta64(1, "s")
    expected = sh.log_likelihood(MODEL, SECONDS, -1, 1.9)
    assert sh.log_likelihood(MODEL, DATES, DATES[0] - second, DATES[-1] + second) == expected
    assert sh.log_likelihood(MODEL, DATES, -1, datetime(2024, 1, 2, 9, 30, 1, 900_000)) == expected
    with pytest.raises(sh.InputError, match="looks like an epoch"):
        sh.log_likelihood(MODEL, DATES, end=1704187900.0)
    with pytest.raises(sh.InputError, match="plain numbers"):
        sh.log_likelihood(MODEL, SECONDS, end=DATES[-1])


def test_dates_are_taken_from_lists_and_in_any_zone():
    zone = timezone(timedelta(hours=2))
    aware = [datetime(2024, 1, 2, 11, 30, tzinfo=zone) + timedelta(seconds=s) for s in SECONDS]
    for form in (list(DATES), aware):
        assert to_events(form).origin_ns == DATES[0].astype(int)
        assert to_events(form).times.tolist() == SECONDS.tolist()


@pytest.mark.parametrize("make", [sh.track, sh.OnlineEM])
@pytest.mark.parametrize("start", [None, DATES[0], 1704187800.0])
def test_a_state_takes_single_dates_as_it_takes_many(make, start):
    state, plain = make(MODEL, start=start), sh.track(MODEL)
    expected = plain.update_many(SECONDS[:3]).intensity
    assert [state.update(date) for date in DATES[:3]] == pytest.approx(expected, rel=1e-6)
    assert state.intensity(DATES[3]) == pytest.approx(plain.intensity(0.9), rel=1e-6)
    assert state.at(DATES[3]).expected_wait() == pytest.approx(plain.at(0.9).expected_wait())
    for forecast in (state.expected_count, state.survival):
        with pytest.raises(sh.InputError, match="number"):
            forecast(np.timedelta64(1, "M"))
    assert state.expected_count(np.timedelta64(10**9, "ns")) == state.expected_count(1.0)
