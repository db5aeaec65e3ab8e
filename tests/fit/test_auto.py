"""Choosing the family, the warnings of a fit, and splitting at closures."""

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.fit._auto import Validated

from support import assert_recovers, hawkes, real_data, renewal, typed


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (sh.Model(immigration=sh.Poisson(rate=1)), "poisson"),
        (hawkes(0.3, [0.4, 0.3], [1, 200]), "hawkes, order 2"),
        (renewal("weibull", 4.0, 1.0, [0.4], [30]), "renewal (weibull), order 1"),
    ],
)
@pytest.mark.slow
def test_the_simplest_model_that_forecasts_well_is_chosen(model, name):
    times, said = sh.simulate(model, 1500 / model.mean_rate, seed=1), []
    result = sh.fit(times, "auto", budget=1000, progress=said.append)
    (chosen,) = (row for row in result.ranking if row.chosen)
    assert (chosen.name, chosen.family, result.events) == (name, result.family, len(times))
    assert {row.family for row in result.ranking} == {"hawkes", "renewal", "arma", "neyman-scott"}
    assert [row.gain for row in result.ranking] == sorted(
        (r.gain for r in result.ranking), reverse=True
    )
    assert next(r.gain for r in result.ranking if r.name == "poisson") == pytest.approx(0, abs=1e-6)
    assert name in result.summary()
    assert result.to_dict()["ranking"][0]["name"] == result.ranking[0].name
    assert any("trying renewal" in words for words in said)


def test_a_spent_budget_still_gives_a_fit_and_says_what_was_left_out():
    result = sh.fit(sh.simulate(hawkes(1, [0.5], [2]), 500, seed=1), "auto", budget=0)
    assert [row.name for row in result.ranking] == ["hawkes, order 1", "poisson"]
    assert "ran out before hawkes, order 2, renewal" in result.warnings[-1]


def test_with_types_the_order_is_chosen():
    model = typed([0.3, 0.3], np.full((2, 2, 2), 0.15), [0.5, 100])
    result = sh.fit(sh.simulate(model, 2000, seed=1), "auto")
    assert np.shape(result.model.kernel.weights) == (2, 2, 2)


def test_a_type_that_first_comes_late_does_not_spoil_the_choice():
    times = sh.simulate(hawkes(1, [0.6], [20]), 400, seed=1)
    result = sh.fit(times, "auto", types=np.where(times < 390, "early", "late"))
    assert np.shape(result.model.kernel.weights) == (2, 2, 1)


def test_a_sound_fit_has_no_warnings():
    for seed in range(10):
        assert sh.fit(sh.simulate(hawkes(1, [0.8], [2]), 600, seed=seed)).warnings == ()


def test_a_coarse_clock_and_a_near_critical_fit_are_warned_of():
    times = sh.simulate(hawkes(1, [0.6], [60]), 2000, seed=1)
    ties, clock = sh.fit(times.round(2), ties="merge").warnings
    assert "were ties" in ties
    assert "resolution of 0.01" in clock
    assert "near-critical" in sh.fit(sh.simulate(hawkes(1, [0.98], [60]), 500, seed=1)).warnings[0]


def test_split_sessions_do_not_fit_the_nights_as_silence():
    model, rng = hawkes(0.01, [0.5], [1]), np.random.default_rng(1)
    # New York opens at 14:30 UTC in winter, and at 13:30 once the clocks have changed.
    opens = np.array(["2024-03-07T14:30", "2024-03-08T14:30", "2024-03-11T13:30"], "datetime64[us]")
    days = [day + (1e6 * sh.simulate(model, 23_400, seed=rng)).astype(int) for day in opens]
    dates = np.concatenate([[opens[0] - 10**9], *days])
    sessions = sh.split_events(dates, hours="09:30-16:00", time_zone="America/New_York")
    assert list(map(len, sessions)) == list(map(len, days))
    assert list(map(len, sh.split_events(dates[1:], gap=4 * 3600))) == list(map(len, days))
    assert_recovers(sh.fit(sessions), rate=0.01, weights=0.5, decays=1)


def test_the_error_of_a_held_out_difference_does_not_overflow():
    scores = np.random.default_rng(1).normal(size=30)
    wild, level = (Validated(values, None, 1) for values in (1e200 * scores, np.zeros(30)))
    assert wild.error_beside(level) == pytest.approx(1e200 * scores.std(ddof=1) * 30**0.5)


def test_a_session_may_run_past_midnight():
    hours = np.array([1, 12, 23, 25, 30, 47]) * 3600.0
    assert [s.times.tolist() for s in sh.split_events(hours, hours="22:00-02:00")] == [
        [3600], [23 * 3600, 25 * 3600], [47 * 3600]
    ]  # fmt: skip
    with pytest.raises(sh.InputError, match="write them as"):
        sh.split_events(hours, hours="9 to 5")


@pytest.mark.parametrize(
    ("file", "options", "count"),
    [
        ("lobster_goog.csv", {"time": 1, "where": {2: [4, 5]}}, 7983),
        ("binance_trades.csv", {}, 5648),
        ("mtgox_times.csv", {}, 5000),
        ("usgs_europe.csv", {}, 14_500),
        ("usgs_landers.csv", {}, 3065),
        ("ogata_quakes.csv", {}, 482),
        ("rain_gauge.csv", {"where": {3: "*"}}, 794),
        ("grasshopper_spikes.txt", {}, 929),
    ],
)
def test_every_real_file_fits_as_it_is(file, options, count):
    events = sh.read_events(real_data(file), **options)
    result = sh.fit(events)
    assert (result.events, result.converged) == (count, True)
