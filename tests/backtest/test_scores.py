"""Counting, the baselines and the errors, each beside its obvious twin."""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.backtest import Estimate
from streamhawkes.backtest._baselines import Baselines
from streamhawkes.backtest._bins import BinnedHistory
from streamhawkes.backtest._history import History, Origins
from streamhawkes.backtest._request import in_time_order
from streamhawkes.backtest._scores import Forecasts, Outcomes
from streamhawkes.backtest._verdict import verdict_of
from streamhawkes.io import EventBatch

import naive_backtest as naive

DAY = 86_400


def rows_of(times, keys=None, marks=None):
    times, keys = np.asarray(times), None if keys is None else pl.Series(keys)
    places = np.arange(len(times))
    return in_time_order(
        EventBatch(times=times, written=pl.Series(times), places=places, keys=keys, marks=marks)
    )


def origins_at(history, keys, times):
    keys, opened = np.asarray(keys), history.timeline.opened(np.asarray(times))[0]
    return Origins(keys, np.asarray(times), opened, history.after(keys, opened))


@pytest.mark.parametrize("seed", range(3))
def test_counts_and_the_moving_average_are_the_direct_sums(seed):
    rng = np.random.default_rng(seed)
    times = np.r_[0.0, 0, 0, rng.integers(0, 200, 300)]
    keys = [*"abc", *map(str, rng.choice([*"abc"], 300))]
    history, events = (
        History(rows_of(times, keys), None, merges_ties=True),
        [*zip(keys, times, strict=True)],
    )
    origins = origins_at(history, rng.integers(3, size=60), rng.integers(0, 400, 60) / 2)
    pairs = [(history.keys[key], time) for key, time in zip(*origins[:2], strict=True)]
    assert history.came(origins, 7.0).tolist() == [naive.came(events, *at, 7) for at in pairs]
    for half_life in (0.3, 5.0, 4000.0):
        expected = [naive.average_rate(events, *at, half_life, 2) for at in pairs]
        assert history.average_rate(origins, half_life, 2.0) == pytest.approx(expected, rel=1e-9)


def test_a_horizon_with_a_missing_bin_has_no_outcome_and_the_average_skips_it():
    rng = np.random.default_rng(0)
    times = np.delete(np.arange(100.0) * 60, [20, 21, 70])
    counts = rng.poisson(4e9, len(times)).astype(float)
    jittered = times + rng.uniform(-2, 2, len(times))
    history = BinnedHistory(rows_of(jittered, marks=counts), None, {"count": "n"})
    origins = origins_at(history, [0] * 96, jittered[1:])
    bins = dict(zip(times, counts, strict=True))
    expected = np.array([naive.came_in_bins(bins, time, 180, 60) for time in times[1:]], float)
    np.testing.assert_array_equal(history.came(origins, 180.0), expected)
    assert np.isnan(history.came(origins, 90.0)).all()
    assert history.average_rate(origins, 300.0, 60.0) == pytest.approx(4e9 / 60, rel=0.07)


def test_last_week_is_at_the_same_local_time_across_a_change_of_the_clocks():
    zone, start = ZoneInfo("America/New_York"), datetime(2024, 2, 12, 9, 30)
    local = [
        start + timedelta(days=day, minutes=k) for day in range(42) for k in range(day % 7 + 1)
    ]
    stamps = np.array([int(time.replace(tzinfo=zone).timestamp()) * 10**9 for time in local])
    history = History(rows_of(stamps), None, merges_ties=True)
    hours = np.arange(stamps[0] + 1800 * 10**9, stamps[-1], 3600 * 10**9)
    training, scored = (origins_at(history, [0] * len(x), x) for x in np.split(hours, [24 * 21]))
    came = history.came(scored, 3600.0)

    def misses(time_zone):
        forecasts = Baselines(history, training, 3600.0, time_zone).forecasts(scored)
        return np.count_nonzero(~np.isclose(forecasts["last week"].mean, came))

    assert (misses("America/New_York"), misses(None)) == (0, 14)


@pytest.mark.parametrize("horizon", [3600.0, 10.0 * DAY])
def test_a_baseline_knows_nothing_of_what_comes_after_its_origin(horizon):
    times = np.sort(np.random.default_rng(1).integers(0, 90 * DAY, 3000)) * 10**9 + 10**18
    forecasts = []
    for known in (times, times[:2500]):
        history = History(rows_of(known), None, merges_ties=True)
        training, scored = (
            origins_at(history, [0] * len(x), x) for x in (times[:1500], times[2000:2500])
        )
        forecasts.append(Baselines(history, training, horizon, None).forecasts(scored))
    assert list(forecasts[0]) == ["moving average", "last week"]
    np.testing.assert_equal(*forecasts)


def test_the_moving_average_is_tuned_to_the_feed_and_its_bounds_hold_on_a_steady_one():
    rng, half_lives = np.random.default_rng(2), []
    for rates in (np.repeat(rng.choice([2, 20], 400), 10), np.full(4000, 9)):
        times = np.sort(
            np.repeat(np.arange(4000.0), counts := rng.poisson(rates)) + rng.random(counts.sum())
        )
        history = History(rows_of(times), None, merges_ties=True)
        training, scored = (
            origins_at(history, [0] * 1990, np.arange(1990.0) + at) for at in (5, 2000)
        )
        half_lives.append((baselines := Baselines(history, training, 1.0, None)).half_life)
    assert half_lives[0] <= 2 < 16 <= half_lives[1]
    outcomes = Outcomes(scored, history.came(scored, 1.0), 1.0, [None])
    score = outcomes.score(baselines.forecasts(scored)["moving average"])
    assert score.broken_bounds == []
    assert abs(score.bias.value) < 0.03
    assert score.over_q90.value > 0.03


def test_the_intervals_cover_although_forecasts_overlap_and_keys_move_together():
    """A true mean's bias is 0. Errors that took the forecasts for independent would cover 27%."""
    rng, covered, steps = np.random.default_rng(3), 0, 1500
    times = np.repeat(np.arange(float(steps)), 3)
    origins = Origins(np.tile(np.arange(3), steps), times, times, np.zeros(3 * steps, int))
    forecasts = Forecasts(np.full(3 * steps, 20.0), np.zeros((3 * steps, 4)))
    for _ in range(300):
        came = np.convolve(rng.poisson(2, steps + 9), np.ones(10), "valid")
        bias = Outcomes(origins, np.repeat(came, 3), 10.0, [*"abc"]).score(forecasts).bias
        covered += abs(bias.value) <= bias.margin
    assert covered / 300 == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 300) ** 0.5)


@pytest.fixture(scope="module")
def scored():
    return sh.backtest(
        np.cumsum(np.random.default_rng(4).exponential(size=600)), horizon=1
    ).horizons[0]


def with_losses(scored, losses, broken=()):
    """The scores with these mean losses, which vary by 1% from block to block."""
    scores, rng = {}, np.random.default_rng(0)
    for name, loss in losses.items():
        blocks = loss * rng.normal(1, 0.01, 20)
        scores[name] = replace(
            scored.scores["frozen"],
            loss=Estimate(loss, 0, 0),
            loss_by_block=blocks * loss / blocks.mean(),
            bias=Estimate(0, 0, 0),
            under_q10=Estimate(0, 0, 0),
            over_q90=Estimate(0.3 if name in broken else 0.1, 0.01, 0.02),
            over_q99=Estimate(0, 0, 0),
        )
    return replace(scored, scores=scores)


@pytest.mark.parametrize(
    ("losses", "broken", "deploy", "words"),
    [
        ((1.0, 0.8, 1.0), (), "adaptive", "^Deploy the adaptive forecast: .* loses 20.0% less"),
        ((0.7, 0.8, 1.0), (), "frozen", "^Deploy the frozen model: "),
        ((0.999, 1.1, 1.0), (), "frozen", "^Deploy the frozen model, though its lead is not clear"),
        ((1.2, 1.1, 1.0), (), "adaptive", "^The moving average wins: .* loses 10.0% more"),
        ((1.2, 1.001, 1.0), (), "adaptive", "^The moving average wins, though not clearly"),
        ((0.799, 0.8, 1.0), ["frozen"], "adaptive", "frozen model loses about as little, but its"),
        ((0.7, 0.8, 1.0), ["frozen"], "frozen", r"do not hold: 30.0% passed q90 \(10% are due\)"),
    ],
)
def test_the_verdict_says_plainly_who_won(scored, losses, broken, deploy, words):
    losses = dict(zip(["frozen", "adaptive", "moving average"], losses, strict=True))
    verdict = verdict_of([with_losses(scored, losses, broken)], in_seconds=True)
    assert verdict.deploy == deploy
    assert pl.Series([str(verdict)]).str.contains(words)[0], str(verdict)
    assert verdict.winner == ("moving average" if " wins" in words else deploy)


def test_a_baseline_that_wins_at_one_horizon_is_named(scored):
    near = with_losses(scored, {"adaptive": 0.5, "moving average": 1.0, "last week": 2.0})
    far = with_losses(scored, {"adaptive": 0.95, "moving average": 1.0, "last week": 0.9})
    verdict = verdict_of([near, replace(far, horizon=DAY)], in_seconds=True)
    assert verdict.winner == "adaptive"
    assert verdict.cautions == ("At 1 day, the same time last week wins.",)
