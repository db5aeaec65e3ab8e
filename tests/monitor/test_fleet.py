"""Many keys that go wrong together, on simulated feeds."""

import numpy as np
import polars as pl
import pytest

from incidents import DAY, MINUTE, daily, dated, day_of, feed, pages, poisson, story, watch, without

KEYS = {f"k{k}": daily(k, 2000 / (k + 4), 0, 30) for k in range(20)}
OUT = {key: without(times, 20.5, 20.75) for key, times in KEYS.items()}


def test_an_outage_is_one_page_which_comes_before_any_key():
    first, *others = lines = watch(feed(**OUT))
    assert story(pages(lines)) == story([first]) == [(None, "silence", "open")]
    assert (day_of(first) - 20.5) * DAY < 10 * MINUTE
    assert {line["part_of"] for line in others if line["key"]} == {first["id"]}
    assert len({line["key"] for line in others}) > 15


def test_a_flood_in_all_keys_is_one_page_that_counts_all_events():
    floods = {key: poisson(k, 1e5, 20.5, 20.51) for k, key in enumerate(KEYS)}
    lines = watch(feed(**{key: [KEYS[key], floods[key]] for key in KEYS}))
    assert story(pages(lines)) == [(None, "surge", "open")]
    closed = next(line for line in lines if line["key"] is None and line["reason"])
    flooded = sum(map(len, floods.values()))
    assert closed["observed"] - closed["expected"] == pytest.approx(flooded, abs=100)


@pytest.mark.parametrize("others", [3, 20])
def test_one_key_is_not_the_fleet_however_large(others):
    giant, rest = daily(99, 10_000, 0, 30), dict(list(KEYS.items())[:others])
    times = [without(giant, 24.5, 26), poisson(0, 3e6, 20.5, 20.51)]
    assert story(pages(watch(feed(giant=times, **rest)))) == [
        ("giant", "surge", "open"),
        ("giant", "silence", "open"),
    ]


def test_a_key_that_stays_dead_when_the_fleet_is_back_gets_a_page_of_its_own():
    lines = watch(feed(**OUT | {"k0": without(KEYS["k0"], 20.5, 23)}))
    assert story(pages(lines)) == [(None, "silence", "open"), ("k0", "silence", "open")]
    first, again, closed = (line for line in lines if line["key"] == "k0")
    assert first["id"] == again["id"] == closed["id"]
    assert first["part_of"]
    assert closed["part_of"] is None
    assert day_of(again) < 21.5


def test_a_change_that_all_keys_share_is_excused_and_is_held_against_none():
    wet = {
        key: [without(times, 20, 21), daily(k + 50, 1200 / (k + 4), 20, 21)]
        for k, (key, times) in enumerate(KEYS.items())
    }
    rows = feed(**wet | {"k5": KEYS["k5"]})
    assert len(pages(watch(rows, fleet_incidents=False))) > 5
    assert story(watch(rows)) == [(None, "drop", "open"), (None, "drop", "recovered")]


def test_a_mild_incident_of_the_fleet_hides_no_key_that_dies_days_later():
    thinner = {
        key: [without(times, 20, 30), daily(k + 50, 1300 / (k + 4), 20, 23 if k == 3 else 30)]
        for k, (key, times) in enumerate(KEYS.items())
    }
    assert story(pages(watch(feed(**thinner)))) == [
        (None, "drop", "open"),
        ("k3", "silence", "open"),
    ]


def test_bins_that_all_go_wrong_at_once_are_one_page():
    starts, random = np.arange(0, 20 * DAY, 10 * MINUTE), np.random.default_rng(0)
    is_out = (starts >= 15 * DAY) & (starts < 15.2 * DAY)
    parts = [
        pl.DataFrame({"time": dated(starts), "key": f"k{k}", "n": random.poisson(500 * ~is_out)})
        for k in range(10)
    ]
    lines = watch(pl.concat(parts).sort("time", "key"))
    assert story(pages(lines)) == [(None, "silence", "open")]
    assert len(lines) == 22
