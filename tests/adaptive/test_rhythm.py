"""The rhythm finds days and weeks where there are any, and is hard to spoil."""

import numpy as np
import pytest

from streamhawkes.adaptive import (
    RHYTHM,
    advance,
    busy_hours,
    level,
    observe,
    observe_bin,
    start_rhythm,
)
from streamhawkes.adaptive._seasons import shrunk_factors

import naive_adaptive

MONDAY = 24.0 * (7 * 2800 + 4)
_DAY = 1.1 + np.sin(np.arange(24) * 2 * np.pi / 24)
PROFILE = np.r_[np.tile(_DAY, 5), np.tile(0.4 * _DAY[::-1], 2)]
PROFILE /= PROFILE.mean()


def events(profile, rate, weeks, first_week=0):
    rng = np.random.default_rng(first_week)
    hours = np.repeat(np.arange(168 * weeks), rng.poisson(rate * np.tile(profile, weeks)))
    return np.sort(MONDAY + 168 * first_week + hours + rng.random(len(hours)))


def taught(times, rhythm=None, learn=True):
    if rhythm is None:
        start_rhythm(rhythm := np.zeros(1, RHYTHM)[0], MONDAY, True)
    for time in times:
        advance(rhythm, time, time - rhythm["now"], learn)
        if learn:
            observe(rhythm, 1.0)
    return rhythm


def hourly(rhythm):
    return np.diff(rhythm["busy_before"].astype(float))


def misfit(rhythm, profile=PROFILE):
    return np.sqrt(np.mean((hourly(rhythm) - profile) ** 2))


def test_it_does_better_than_each_hours_own_mean():
    rhythm = taught(events(PROFILE, 5, weeks=8))
    assert misfit(rhythm) < 0.7 * (1 / (5 * 8)) ** 0.5
    assert level(rhythm) == pytest.approx(5, rel=0.1)


def test_a_feed_without_a_rhythm_stays_nearly_flat():
    assert misfit(taught(events(np.ones(168), 5, weeks=8)), 1.0) < 0.25 * (1 / (5 * 8)) ** 0.5


@pytest.mark.parametrize("length", [1e-7, 0.3, 1.0, 5.5, 167.9, 168.0, 400.25])
def test_busy_hours_are_the_profiles_integral(length):
    rhythm = taught(events(PROFILE, 5, weeks=2))
    for start in MONDAY + np.array([0.0, 7.9, 167.5, -1e6 - 0.25]):
        expected = naive_adaptive.busy_hours(hourly(rhythm), start, length)
        assert busy_hours(rhythm, start, length) == pytest.approx(expected, rel=1e-4)


def test_the_factors_are_those_of_the_plain_rounds():
    table = taught(events(PROFILE, 5, weeks=3))["hours"]
    noise = table["noise"] * table["squares"].sum() / table["mass"].sum()
    observed, flat = table["observed"].astype(float), table["flat"].astype(float)
    expected = naive_adaptive.shrunk_factors(observed, flat, noise)
    np.testing.assert_allclose(shrunk_factors(table), expected, rtol=1e-4)


def test_bins_of_billions_teach_it_too():
    start_rhythm(rhythm := np.zeros(1, RHYTHM)[0], MONDAY, True)
    for hour in range(168 * 4):
        if hour % 11:  # The others are missing, and are not zeros.
            observe_bin(rhythm, MONDAY + hour + 1, 1.0, 3e9 * PROFILE[hour % 168])
    assert misfit(rhythm) < 0.1
    assert level(rhythm) == pytest.approx(3e9, rel=0.1)


def test_a_flood_and_a_years_silence_hardly_change_it():
    rhythm = taught(events(PROFILE, 5, weeks=8))
    advance(rhythm, MONDAY + 168 * 8 + 3.5, MONDAY + 168 * 8 + 3.5 - rhythm["now"], True)
    observe(rhythm, 1e7)
    taught(events(PROFILE, 5, weeks=1, first_week=60), rhythm)
    assert misfit(rhythm) < 0.2
    assert 2 < level(rhythm) < 7


def test_what_is_withheld_teaches_nothing():
    rhythm = taught([*events(PROFILE, 5, weeks=2), MONDAY + 168 * 2])
    before = hourly(taught([MONDAY + 168 * 2 + 1], rhythm, learn=False)), level(rhythm)
    taught(events(np.ones(168), 1, weeks=2, first_week=3), rhythm, learn=False)
    np.testing.assert_array_equal(hourly(rhythm), before[0])
    assert level(rhythm) == before[1]


def test_a_quick_rhythm_follows_a_new_timetable_sooner_and_loses_little_without_one():
    later, misfits = np.roll(PROFILE, 3), {}
    for is_quick in (False, True):
        start_rhythm(rhythm := np.zeros(1, RHYTHM)[0], MONDAY, True)
        rhythm["is_quick"] = is_quick
        before = misfit(taught(events(PROFILE, 5, weeks=8), rhythm))
        misfits[is_quick] = before, misfit(taught(events(later, 5, 2, first_week=8), rhythm), later)
    assert misfits[True][0] < 1.15 * misfits[False][0]
    assert misfits[True][1] < 0.8 * misfits[False][1]
