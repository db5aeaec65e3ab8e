"""The compiled sums and thresholds against their slow twins, and the budget on simulated feeds."""

import numpy as np
import polars as pl
import pytest

from streamhawkes.monitor import WATCH, Monitor, Roll, _thresholds, rules_for
from streamhawkes.monitor._evidence import FACTORS

import naive_monitor
from incidents import DAY, daily, day_of, feed, pages, poisson, watch
from support import real_data


def test_the_sums_and_their_peaks_are_those_of_the_definition():
    monitor = Monitor(rules_for(1600.0, None, None, dated=False), [])
    roll = Roll(np.zeros(1, WATCH), np.full(1, np.inf), str, lambda key: None)
    (row,), times = roll.watches, np.cumsum(np.random.default_rng(0).exponential(1.0, 200))
    # Its sums begin after one pace, and it settles after two.
    times, tallies, values = times[times < 199], [], []
    for time in times.tolist():
        monitor.take_events(roll, np.zeros(1, np.int64), np.array([time]), np.ones(1))
        observed, expected = row["now"]["observed"], row["now"]["expected"]
        if expected > 0:
            tallies = tallies or [(observed - 1, 0.0)]
            for tally in [(observed - 1, expected), (observed, expected)]:
                tallies.append(tally)
                values.append([naive_monitor.page_sum(factor, tallies)[0] for factor in FACTORS])
            assert row["sums"]["value"] == pytest.approx(values[-1], abs=1e-9)
    assert len(values) > 100
    for index, factor in enumerate(FACTORS):
        onset = tallies[naive_monitor.page_sum(factor, tallies)[1]]
        assert row["sums"]["onset"]["observed"][index] == onset[0]
        kept = row["history"]["newer"][index]
        path = [each[index] for each in values]
        peaks = naive_monitor.peaks(path) if factor else naive_monitor.silences(path[::2])
        assert kept[kept > 0] == pytest.approx(peaks[: len(kept)], rel=1e-6)


def test_a_threshold_is_where_the_fitted_tail_has_its_share_of_the_budget():
    (history,) = np.zeros(1, _thresholds.HISTORY).view(np.recarray)
    peaks = -np.sort(-np.random.default_rng(0).exponential(3.0, (2, len(FACTORS), 100)))
    size = history.newer.shape[1]
    history.newer, history.older, history.watched = *peaks[:, :, :size], 10.0
    _thresholds.refit(history, between=2.0, pace=0.0, least_scale=3.0, rate=np.inf, is_fleet=True)
    for index, share in enumerate(_thresholds._FLEET_SHARES):
        lowest, scale = np.sort(peaks[:, index], axis=None)[-size], history.scales[index]
        assert scale == pytest.approx(3.0, abs=4 * 3.0 / size**0.5)
        expected = naive_monitor.threshold(lowest, size - 1, scale, share * 10.0 / 2.0)
        assert history.thresholds[index] == pytest.approx(expected, rel=1e-5)


def excited(seed, a_day, start, end):
    """Four events in five are the offspring of others."""
    random, generations = np.random.default_rng([2, seed]), [poisson(seed, a_day / 5, start, end)]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], random.poisson(0.8, len(generations[-1])))
        generations.append(parents + random.exponential(DAY / a_day, len(parents)))
    times = np.sort(np.concatenate(generations))
    return times[times < end * DAY]


@pytest.mark.parametrize("simulate", [poisson, excited, daily])
def test_false_incidents_keep_to_the_budget(simulate):
    keys, days = 30, 72
    rows = feed(**{f"k{k}": simulate(k, 150, 0, days) for k in range(keys)})
    opened = {line["id"] for line in watch(rows, false_alarms="1/7d") if line["key"]}
    assert 0.5 <= len(opened) / (keys * (days - 2) / 7) <= 1.5


def test_real_stations_that_all_go_out_by_day_page_once_within_a_quarter_of_an_hour():
    trips = pl.read_csv(real_data("bike_trips.csv"), try_parse_dates=True)
    rows = trips.select("time", key=pl.col("station").cast(pl.String))
    onset = pl.Series(["2016-06-22 08:00"]).str.to_datetime()[0]
    is_out = pl.col("time").is_between(onset, onset.replace(hour=9))
    lines = pages(watch(rows.filter(~is_out), false_alarms="1/30d"))
    (page,) = (line for line in lines if onset <= line["time"] <= onset.replace(hour=12))
    assert (page["key"], page["kind"]) == (None, "silence")
    assert (day_of(page) - day_of({"time": onset})) * DAY < 15 * 60
