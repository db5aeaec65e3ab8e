"""Covariates in a run: its records, its learners, and what it does with an untidy feed."""

import math

import numpy as np
import polars as pl
import pytest
from covariates.cases import (
    KERNEL,
    TRUE,
    mixed_case,
    one_feed,
    records,
    signal_case,
    two_keys,
    typed_case,
)

import streamhawkes as sh
from streamhawkes.filters import held_at
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

import naive_covariates as naive

CYCLE = sh.PeriodicRate(period=7, rates=[0.3, 1.5, 0.1, 0.9])
TRADES = {"where": {"kind": "trade"}}
FORECASTS = "expected_wait,expected_count,wait_q90,count_q90,p_event"


def processed(processor, feed, cuts=(), **reading):
    batch = Decoder("", "row", **reading).rows(feed)
    parts = [batch.take(rows) for rows in np.split(np.arange(len(batch)), cuts)]
    return pl.concat(r.frame for part in parts for r in processor.process(part) if len(r.frame))


@pytest.mark.parametrize("rate", [0.8, CYCLE], ids=["constant", "periodic"])
def test_log_scores_sum_to_the_likelihood_from_a_table_and_from_the_feed(rate, tmp_path):
    model, times, table = mixed_case(rate)
    edges = np.arange(0, 60, 1.75)
    slow = naive.log_likelihood(model, times, table, times[0], times[-1], rate_edges=edges)
    one_feed(times, pl.DataFrame(table)).write_csv(feed := tmp_path / "feed.csv")
    by_table = records(times, model, covariates=table, emit="log_score,expected_count")
    by_feed = records(feed, model, **TRADES, emit="log_score,expected_count")
    assert by_table["log_score"].sum() == pytest.approx(slow, abs=1e-9)
    assert by_feed["log_score"].sum() == pytest.approx(slow, abs=1e-9)
    assert by_feed["expected_count"].to_numpy() == pytest.approx(by_table["expected_count"])


@pytest.mark.parametrize("rate", [0.8, CYCLE], ids=["constant", "periodic"])
@pytest.mark.parametrize("typed", [False, True], ids=["one", "typed"])
def test_a_forecast_is_that_of_the_rate_that_the_latest_values_give(rate, typed):
    model, times, table = mixed_case(rate)
    model, types = typed_case(model, len(times)) if typed else (model, None)
    emit = FORECASTS + ",expected_count_by_type,p_next_by_type" * typed
    feed = pl.DataFrame({"time": times, "side": types})
    found = records(
        feed, model, covariates=table, horizon=3, emit=emit, type="side" if typed else None
    )
    for row in (5, 40):
        now = np.nextafter(times[row], math.inf)
        factors = [naive.factor(model, table, now, code) for code in range(1 + typed)]
        state = sh.track(held_at(model, np.array(factors)))
        state.update_many(times[: row + 1], types and types[: row + 1])
        expected = {
            "expected_wait": state.expected_wait(),
            "expected_count": state.expected_count(3),
            "wait_q90": state.wait_quantile(0.9),
            "count_q90": state.count_quantile(3, 0.9),
            "p_event": state.p_event(3),
        }
        if typed:
            expected["p_next.a"] = state.next_type_probabilities()["a"]
            expected["expected_count.b"] = state.expected_count_by_type(3)["b"]
        assert found.select(*expected).row(row, named=True) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rate", [0.8, CYCLE], ids=["constant", "periodic"])
def test_each_type_has_its_own_effect_in_the_likelihood_and_in_a_run(rate):
    model, times, table = mixed_case(rate)
    model, types = typed_case(model, len(times))
    codes, edges = [model.types.index(name) for name in types], np.arange(0, 60, 1.75)
    slow = naive.log_likelihood(model, times, table, 0, 60, codes, edges)
    fast = sh.log_likelihood(model, times, 0, 60, types=types, covariates=table)
    assert fast == pytest.approx(slow, abs=1e-9)
    feed = one_feed(times, pl.DataFrame(table), side=types)
    scores = records(feed, model, **TRADES, type="side", emit="log_score")["log_score"]
    assert scores.sum() == pytest.approx(
        sh.log_likelihood(model, times, types=types, covariates=table)
    )


@pytest.mark.parametrize(
    "options", [{}, {"every": 3}, {"learn": "online"}, {"lateness": 2}], ids=str
)
def test_records_depend_neither_on_batches_nor_on_a_restart(options):
    feed, reading = two_keys(), {**TRADES, "key": "key", "covariate": ["signal"]}
    whole = processed(Processor(TRUE, **options), feed, **reading)
    first, second = Processor(TRUE, **options), Processor(TRUE, **options)
    early = processed(first, feed[:400], [1, 2, 7, 8, 150], **reading)
    second.restore(first.save({}, {}), {}, "", "")
    assert pl.concat([early, processed(second, feed[400:], [3], **reading)]).equals(whole)


def test_a_tick_sees_the_values_up_to_its_time_and_no_later_one():
    model = TRUE.model_copy(update={"kernel": None})
    table = pl.DataFrame({"time": [0.0, 2.5, 4.0, 4.2], "signal": [0.0, 1.0, 2.0, -1.0]})
    expected = np.exp(0.8 * np.array([0, 0, 1, 2, -1]))
    for source, options in (
        ([0.5, 5.5], {"covariates": table}),
        (one_feed([0.5, 5.5], table), TRADES),
    ):
        found = records(source, model, every=1, horizon=1, emit="expected_count", **options)
        assert found["expected_count"].to_numpy() == pytest.approx(expected)


def test_counts_follow_a_table_only_if_it_is_known_ahead():
    model, table = TRUE.model_copy(update={"kernel": None}), {"time": [0, 3], "signal": [0, 1]}
    options = {"covariates": table, "horizon": [1, 4], "emit": "expected_count,p_event"}
    held, known = (
        records([1.0], model, known_ahead=is_known, **options) for is_known in (False, True)
    )
    assert held.row(0)[3:5] == pytest.approx((1, 4))
    count = 2 + 2 * math.exp(0.8)
    assert known.row(0)[3:] == pytest.approx((1, count, 1 - math.exp(-1), 1 - math.exp(-count)))


def test_a_rollout_reads_the_table_again(tmp_path):
    (table := tmp_path / "table.csv").write_text("time,signal\n0,0\n")
    model = TRUE.model_copy(update={"kernel": None})
    processor = Processor(model, covariates=table, emit="intensity")
    assert processed(processor, [1.0, 2.0])["intensity"].to_list() == [1, 1]
    table.write_text("time,signal\n0,0\n2.5,1\n")
    processor.deploy(model)
    assert processed(processor, [3.0])["intensity"].item() == pytest.approx(math.exp(0.8))
    assert processor.state().expected_count(1) == pytest.approx(math.exp(0.8))


def test_a_rollout_that_needs_a_column_which_is_not_read_is_refused():
    processor = Processor(TRUE.model_copy(update={"effects": ()}))
    with pytest.raises(sh.InputError, match="need the covariate 'signal'"):
        processor.deploy(TRUE)


@pytest.mark.parametrize("name", ["feed.csv", "feed.jsonl", None])
def test_a_feed_without_the_covariate_is_refused_by_name(name, tmp_path):
    frame, source = pl.DataFrame({"time": [1.0, 2.0], "size": 1}), [{"time": 1.0}, {"time": 2.0}]
    if name:
        (frame.write_csv if name.endswith("csv") else frame.write_ndjson)(source := tmp_path / name)
    with pytest.raises(sh.InputError, match="covariate 'signal' is needed"):
        records(source, TRUE)


def test_stale_values_are_counted_and_text_for_a_number_is_set_aside():
    effect = sh.Effect(column="x", coefficient=1, stale_after=2)
    processor = Processor(sh.Model(immigration=sh.Poisson(rate=1), effects=[effect]), tolerant=True)
    feed = pl.DataFrame({"time": [1.0, 2, 3, 5, 6, 7], "x": [None, "1", "", "n/a", "high", "0"]})
    found = processed(processor, feed, covariate=["x"])
    assert found["intensity"].to_list() == pytest.approx([1, 1, math.e, math.e, math.e])
    assert (processor.totals.stale, processor.totals.dead_letters) == (2, 1)


def test_a_late_event_leaves_the_others_as_they_were():
    times, table = signal_case(300)
    late = np.insert(times, 100, times[50])
    options = {"covariates": table, "emit": "log_score", "tolerant": True}
    clean, untidy = (processed(Processor(TRUE, **options), t) for t in (times, late))
    assert untidy.equals(clean)


def test_a_run_keeps_the_opening_hours_of_the_fit():
    model = TRUE.model_copy(update={"clock": sh.Clock(unit="s", hours="Mon-Sun 00:01-00:03")})
    times, table = signal_case(300)
    days = [
        one_feed(times, table).with_columns(pl.col("time") + 1.7280e9 + day * 86_400)
        for day in (0, 1)
    ]
    feed = pl.concat(days).with_columns(signal=pl.col("signal").fill_null(0.3))
    scores = records(feed, model, **TRADES, emit="log_score")["log_score"]
    events = sh.read_events(feed, **TRADES, covariate="signal")
    seconds = (events.times + events.origin_ns / 1e9) % 86_400
    inside = events[(seconds > 60) & (seconds < 180)]
    assert scores.sum() == pytest.approx(sh.log_likelihood(model, inside))


@pytest.mark.parametrize(
    ("learn", "rate"),
    [
        ("online", 2.0),
        ("online", sh.PeriodicRate(period=7, rates=[2, 2])),
        (sh.WindowLearning(size=6000, every=6000), 2.0),
    ],
    ids=["online", "periodic", "window"],
)
def test_a_learner_does_not_take_the_signal_for_self_excitation(learn, rate):
    times, table = signal_case()
    update = {"immigration": sh.Poisson(rate=rate), "kernel": sh.ExpSum(weights=[0.6], decays=[1])}
    processor = Processor(TRUE.model_copy(update=update), learn=learn, covariates=table, emit="seq")
    processed(processor, pl.DataFrame({"time": times}))
    model = processor.model()
    assert model.branching_ratio == pytest.approx(KERNEL.branching_ratio, abs=0.07)
    assert model.immigration.mean_rate == pytest.approx(1, abs=0.12)
    assert model.effects == TRUE.effects


def test_a_backtest_gains_from_the_signal_in_either_form():
    times, table = signal_case(1500)
    options = {"horizon": 2, "order": 1}
    ways = [
        sh.backtest(times, **options),
        sh.backtest(times, covariates=table, **options),
        sh.backtest(one_feed(times, table), **TRADES, covariate="signal", **options),
    ]
    without, by_table, by_feed = (way.horizons[0].scores["frozen"].loss.value for way in ways)
    assert by_feed == pytest.approx(by_table, rel=1e-6)
    assert by_table < 0.97 * without
    assert all("--covariate signal" in line for line in ways[2].commands["frozen"])
