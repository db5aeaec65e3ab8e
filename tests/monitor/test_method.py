"""The compiled sums and thresholds against their slow twins, and the budget on simulated feeds."""

import numpy as np
import polars as pl
import pytest

from streamhawkes.monitor import WATCH, Monitor, Roll, _baseline, _thresholds, rules_for
from streamhawkes.monitor._evidence import FACTORS

import naive_monitor
from incidents import DAY, daily, day_of, feed, pages, poisson, watch
from support import real_data


def test_the_sums_and_their_peaks_are_those_of_the_definition():
    monitor = Monitor(rules_for(1600.0, None, None, dated=False), [])
    roll = Roll(np.zeros(1, WATCH), np.full(1, np.inf), str, lambda key: None)
    (row,), times = roll.watches, np.cumsum(np.random.default_rng(0).exponential(1.0, 200))
    # Its sums begin after one pace, and it settles after two.
    expected, shares, values = [0.0], [1.0], []
    for time in times[times < 199].tolist():
        monitor.take_events(roll, np.zeros(1, np.int64), np.array([time]), np.ones(1))
        if row["now"]["expected"] > 0:
            expected.append(row["now"]["expected"])
            shares.append(row["tempered_share"])
            values.append(row["sums"]["value"].copy())
    assert len(values) > 50
    before = int(row["now"]["observed"]) - len(values)
    for index, factor in enumerate(FACTORS):
        tallies = naive_monitor.tallies_of(factor, np.diff(expected), shares[:-1])
        sums = [naive_monitor.page_sum(factor, tallies[: k + 1]) for k in range(1, len(tallies))]
        path, onsets = zip(*sums, strict=True)
        assert np.array(values)[:, index] == pytest.approx(path[1::2], abs=1e-9)
        assert row["sums"]["onset"]["observed"][index] == before + onsets[-1] // 2
        kept = row["history"]["newer"][index]
        assert kept[kept > 0] == pytest.approx(naive_monitor.peaks(path)[: len(kept)], rel=1e-6)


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


def test_a_known_factor_is_expected_and_is_not_learnt():
    times = np.r_[poisson(0, 2000, 0, 20), poisson(1, 800, 20, 22), poisson(2, 2000, 22, 25)]
    slots, gaps = np.random.default_rng(0).integers(0, 5, len(times)), np.ones(len(times))

    def openings(scales):
        monitor = Monitor(rules_for(3000 * DAY, None, None, dated=True), [])
        roll = Roll(np.zeros(5, WATCH), np.full(5, np.inf), str, lambda key: None)
        monitor.take_events(roll, slots, times, gaps, scales)
        rates = [_baseline.mean_rate(watch) * DAY for watch in roll.watches["baseline"]]
        return {notice.key for notice in monitor.release(everything=True)}, rates

    assert openings(None)[0] == {None, *"01234"}
    found, rates = openings(np.where(np.abs(times / DAY - 21) < 1, 0.4, 1.0))
    assert not found
    assert np.mean(rates) == pytest.approx(400, rel=0.03)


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
