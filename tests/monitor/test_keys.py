"""What one key's incidents are, on simulated feeds."""

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes import InputError

from incidents import (
    DAY,
    HOUR,
    MINUTE,
    MONDAY,
    batch_of,
    daily,
    dated,
    day_of,
    feed,
    lines_of,
    poisson,
    story,
    watch,
    watcher,
    without,
)

USUAL = daily(0, 1000, 0, 40)


def flood(day, minutes=10, seed=1):
    return poisson(seed, 1e6, day, day + minutes * MINUTE / DAY)


def test_a_flood_is_one_incident_with_its_onset_and_its_counts():
    opened, closed = lines = watch(feed(a=[USUAL, events := flood(20.5)]))
    assert story(lines) == [("a", "surge", "open"), ("a", "surge", "recovered")]
    assert opened["id"] == closed["id"]
    assert 0 < (day_of(opened) - 20.5) * DAY < 10
    assert abs(day_of(opened, "began") - 20.5) * DAY < 2 * MINUTE
    assert (day_of(closed) - 20.5) * DAY < 2 * HOUR
    start, end = day_of(closed, "began") * DAY - 1e-3, day_of(closed) * DAY
    usual = np.count_nonzero((start <= USUAL) & (end >= USUAL))
    assert closed["observed"] == usual + len(events)
    assert closed["expected"] == pytest.approx(usual, abs=4 * usual**0.5)
    assert closed["rarity"] > 1e6 * opened["rarity"] >= 1e6 * 3000 * DAY


def test_a_flood_teaches_nothing():
    lines = watch(feed(a=[USUAL, flood(20.5, 60), flood(21.5, seed=2)]))
    assert [kind for _, kind, _ in story(lines)] == ["surge"] * 4
    assert lines[3]["expected"] == pytest.approx(1900 * (day_of(lines[3]) - 21.5), rel=0.15)


def test_bursts_that_keep_coming_do_not_flap():
    bursts = [flood(20 + k / 12, 1, seed=k) for k in range(24)]
    assert len(watch(feed(a=[USUAL, *bursts]))) <= 4


def test_a_dead_key_is_found_while_it_is_silent_and_never_becomes_normal():
    (line,) = watch(feed(a=without(USUAL, 20.5, 40), b=poisson(1, 10, 0, 40)))
    assert story([line]) == [("a", "silence", "open")]
    assert line["observed"] == 0
    assert day_of(line, "began") == pytest.approx(without(USUAL, 20.5, 40)[-1] / DAY)
    assert (day_of(line) - 20.5) * DAY < 30 * MINUTE


@pytest.mark.parametrize(("factor", "kind"), [(1 / 3, "drop"), (3, "surge")])
def test_a_lasting_change_closes_as_the_new_normal(factor, kind):
    times = [daily(1, 3000, 0, 20), daily(2, 3000 * factor, 20, 38)]
    lines = [line for line in watch(feed(a=times), false_alarms="1/100d") if day_of(line) > 20]
    assert story(lines) == [("a", kind, "open"), ("a", kind, "new-normal")]
    assert day_of(lines[1]) - day_of(lines[0]) == pytest.approx(10, abs=0.5)


def test_a_new_nightly_job_is_learnt_in_the_end():
    job = [poisson(day, 3000, day + 2 / 24, day + 3 / 24) for day in range(20, 70)]
    lines = watch(feed(a=[daily(0, 1000, 0, 70), *job]), false_alarms="1/300d")
    assert day_of(lines[0]) == pytest.approx(20 + 2 / 24, abs=0.01)
    assert day_of(lines[-1]) < 45


def test_plain_times_give_the_same_incidents_in_any_unit():
    times = np.sort(np.r_[without(poisson(0, 500, 0, 100), 70, 71), flood(50)])
    seconds, days = (
        watch(pl.DataFrame({"time": times / unit}), false_alarms=f"1/{128 * DAY / unit}")
        for unit in (1, DAY)
    )
    assert {"surge", "silence"} <= {line["kind"] for line in seconds}
    assert story(seconds) == story(days)
    assert [line["time"] / DAY for line in seconds] == pytest.approx([x["time"] for x in days])


def test_idle_closes_an_incident_as_expired():
    rows = feed(a=without(USUAL, 20.5, 30), b=poisson(1, 100, 0, 40))
    lines = watch(rows, idle="1d")
    assert story(lines) == [("a", "silence", "open"), ("a", "silence", "expired")]
    assert day_of(lines[1]) == pytest.approx(day_of(lines[1], "began") + 1)


@pytest.mark.parametrize(
    ("window", "held_back"),
    [
        ("2024-01-21T11:00/2024-01-21T15:00", "ab"),
        ("a@2024-01-21T12:00+01:00/4h", "a"),
        (("2024-01-21 11:00", np.datetime64("2024-01-21T15:00"), "b"), "b"),
    ],
)
def test_maintenance_holds_back_incidents_and_learning(window, held_back):
    rows = feed(a=[USUAL, flood(20.5, 60)], b=without(daily(1, 1000, 0, 40), 20.5, 20.6))
    assert {line["key"] for line in watch(rows, maintenance=[window])} == set("ab") - set(held_back)


def test_a_key_that_stays_dead_after_maintenance_is_found():
    rows = feed(a=without(USUAL, 20.5, 40), b=poisson(1, 10, 0, 40))
    (line,) = watch(rows, maintenance="a@2024-01-21T11:00/4h")
    assert 0 < day_of(line) * DAY - (20 * DAY + 15 * HOUR) < HOUR


def test_a_live_feed_that_stops_is_found_but_not_in_closed_hours():
    times = poisson(0, 3000, 0, 19)
    times = times[(times // DAY % 7 < 5) & (np.abs(times % DAY - 13 * HOUR) < 4 * HOUR)]
    processor = watcher(hours="Mon-Fri 09:00-17:00", live=True, tolerant=True)
    assert not lines_of(processor.process(batch_of(feed(a=times))))
    assert not lines_of(processor.advance(63 * HOUR))  # From Friday evening.
    (line,) = lines_of(processor.advance(66 * HOUR))
    assert 0 < day_of(line) * DAY - (21 * DAY + 9 * HOUR) < 30 * MINUTE
    assert processor.open_incidents()["id"].to_list() == [line["id"]]


def test_the_backlog_of_a_stalled_feed_is_no_surge():
    processor, split = watcher(live=True, tolerant=True), np.searchsorted(USUAL, 20.4 * DAY)
    lines = lines_of(
        processor.process(batch_of(feed(a=USUAL[:split]))), processor.advance(5 * HOUR)
    )
    lines += lines_of(processor.process(batch_of(feed(a=USUAL[split:]))))
    assert story(lines) == [("a", "silence", "open"), ("a", "silence", "recovered")]


def test_a_key_that_has_a_model_and_never_reports_is_found():
    model = sh.Model(immigration=sh.Poisson(rate=1000 / DAY))
    rows = feed(a=USUAL, late=without(daily(1, 1000, 0, 40), 0, 3))
    lines = watch(rows, dict.fromkeys(["a", "late", "never"], model))
    assert story(lines) == [
        ("late", "silence", "open"),
        ("never", "silence", "open"),
        ("late", "silence", "recovered"),
    ]
    assert lines[1]["expected"] == pytest.approx(250)


def test_a_gap_of_any_length_takes_few_steps():
    times = np.r_[poisson(0, 20 * DAY, 0, 0.01), 1e12, 1e12 + 1]
    assert watch(pl.DataFrame({"time": times}), false_alarms="1/1000")[-1]["status"] == "open"


def bins(mean, seed=0):
    random, starts = np.random.default_rng(seed), np.arange(0, 30 * DAY, 5 * MINUTE)
    rates = (
        mean
        * (1 - 0.5 * np.cos(2 * np.pi * starts / DAY))
        * random.gamma(400, 1 / 400, len(starts))
    )
    return pl.DataFrame({"time": dated(starts), "n": random.poisson(rates)})


NOON, AFTERNOON = 20 * 288 + 144, pl.int_range(pl.len()).is_between(20 * 288 + 144, 20 * 288 + 200)


@pytest.mark.parametrize("mean", [50, 3e9])
@pytest.mark.parametrize(("factor", "kind"), [(0, "silence"), (0.3, "drop"), (4, "surge")])
def test_bins_of_any_size_are_watched(mean, factor, kind):
    rows = bins(mean).with_columns(
        n=(pl.col("n") * pl.when(AFTERNOON).then(factor).otherwise(1)).round()
    )
    lines = watch(rows)
    assert story(lines) == [(None, kind, "open"), (None, kind, "recovered")]
    assert lines[0]["time"] in rows["time"][NOON : NOON + 12]
    assert lines[0]["began"] in rows["time"][NOON - 1 : NOON + 1]


def test_a_heavy_tail_does_not_hide_the_worst_spike_yet():
    rows = bins(50)
    spikes = np.minimum(np.random.default_rng(1).pareto(1.2, len(rows)), 500)
    spikes[-300] = 5000
    lines = watch(rows.with_columns(n=(pl.col("n") * (1 + spikes)).round()), false_alarms="1/7d")
    assert rows["time"][-300] in [line["time"] for line in lines if line["status"] == "open"]


def test_a_feed_that_comes_in_batches_is_seen_to_double():
    times = np.r_[poisson(0, 5000, 0, 21), poisson(1, 5000, 20, 21)]
    (line,) = watch(feed(a=np.sort(np.ceil(times / (10 * MINUTE))) * 10 * MINUTE))
    assert line["kind"] == "surge"
    assert 20 < day_of(line) < 20.25


def test_a_missing_bin_is_not_a_zero():
    assert not watch(bins(1000).filter(~AFTERNOON))


@pytest.mark.parametrize("budget", ["0/1d", "1/0d", "-1/1d", "1/30 parsecs", "30d", "nan", "1/", 0])
def test_a_budget_that_means_nothing_is_refused(budget):
    with pytest.raises(InputError, match="false_alarms is"):
        watcher(false_alarms=budget)


@pytest.mark.parametrize(
    "window", ["tonight", "2024-01-02/2024-01-01", "1/2024-01-01", (1, 2, 3, 4)]
)
def test_a_window_that_means_nothing_is_refused(window):
    with pytest.raises(InputError, match="maintenance is"):
        watcher(maintenance=[window])


@pytest.mark.parametrize(("budget", "is_warned"), [(1, True), ("1/30", True), ("1/30s", False)])
def test_a_short_budget_without_a_unit_is_named_on_a_dated_feed(budget, is_warned, caplog):
    watch(feed(a=USUAL[:3]), false_alarms=budget)
    assert ("`false_alarms` has no unit" in caplog.text) == is_warned


def test_options_must_suit_the_kind_of_the_times():
    with pytest.raises(InputError, match="`false_alarms` has a unit"):
        watch(pl.DataFrame({"time": [1.0, 2.0]}))
    with pytest.raises(InputError, match="as dates"):
        watch(feed(a=USUAL[:3]), maintenance=[(MONDAY, MONDAY + 1)])
