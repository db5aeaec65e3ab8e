"""The adaptive forecast in a processor: what its records never depend on, and what they say."""

import asyncio
import logging
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

from naive_adaptive import outcomes, pinball
from support import MODELS, assert_mean, hawkes, typed

MODEL, OTHER = hawkes(0.5, [0.5], [2.0]), hawkes(1.0, [0.3], [5.0])
BOOK = typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3])
MARKED = sh.Model(**dict(MODEL) | {"impact": sh.Impact(form="power", coefficient=1, marks=[1, 9])})
COUNTS = "expected_count,count_q10,count_q90,count_q99,p_event"
ON_TICKS = {"every": 10, "horizon": 10, "total": True}
MONDAY = 1_704_067_200


def simulated(size=600, keys="abc", seed=0, tick=0.25):
    """Rows of several keys on a coarse clock, so that some tie."""
    rng = np.random.default_rng(seed)
    times = np.ceil(sh.simulate(hawkes(1.5, [0.5], [2.0]), end=size, seed=seed)[:size] / tick)
    columns = {"time": times * tick, "size": rng.integers(1, 10, size).astype(float)}
    return pl.DataFrame(
        columns | {"key": rng.choice(list(keys), size), "type": rng.choice(["a", "b"], size)}
    )


def batch_of(rows, **reading):
    return Decoder("feed", "row", **{"time": "time", "whole_rows": True} | reading).rows(rows)


def run(batch, model=MODEL, cuts=(), restarts=(), finish=True, **options):
    """The records. After the rows in `restarts`, a new processor goes on from the saved state."""
    options = {"forecast": "adaptive", "horizon": 5, "emit": COUNTS} | options
    processor, made, edges = Processor(model, **options), [], sorted({*cuts, *restarts})
    for start, stop in zip([0, *edges], [*edges, len(batch)], strict=True):
        made += processor.process(batch.take(slice(start, stop)))
        if stop in restarts:
            state, processor = processor.save({}, {}), Processor(model, **options)
            processor.restore(state, {}, "the state", "")
    made += processor.finish() if finish else ()
    return pl.concat(records.frame for records in made if len(records.frame))


def dated(rows):
    return rows.with_columns(time=(MONDAY + pl.col("time") * 3600).cast(pl.Int64))


RUNS = {
    "events": (simulated(), {}, {"horizon": (2, 20), "sum": "size", "total": True}),
    "ticks": (simulated(), {}, {"every": 2, "sum": "size", "total": True}),
    "learning": (simulated(), {}, {"model": None, "horizon": None}),
    "rhythm": (dated(simulated()), {}, {"model": None, "every": 7200, "horizon": 7200}),
    "open time": (dated(simulated()), {}, {"hours": "06:00-22:00", "horizon": 7200, "total": True}),
    "types": (
        simulated(),
        {"type": "type"},
        {"model": BOOK, "emit": "p_event_by_type,count_q90_by_type,p_event", "total": True},
    ),
    "summed marks": (simulated(), {"mark": "size"}, {"model": MARKED, "ties": "sum"}),
    "bins": (
        simulated(tick=2.0),
        {"mark": "size"},
        {"model": None, "count": "size", "ties": "sum", "every": 2, "horizon": 2, "total": True},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_records_depend_on_no_batching_restart_or_later_row(name):
    rows, reading, options = RUNS[name]
    batch, rng = batch_of(rows, key="key", **reading), np.random.default_rng(0)
    whole = run(batch, **options)
    assert whole[-100:, -1].null_count() == 0
    cuts, restarts = [*range(1, 20), *rng.integers(1, 600, 20)], rng.integers(1, 600, 4).tolist()
    assert_frame_equal(run(batch, cuts=cuts, restarts=restarts, **options), whole, check_exact=True)
    early = run(batch.take(slice(400)), finish=False, **options)
    assert_frame_equal(early, whole[: len(early)], check_exact=True)


def test_a_rollout_keeps_what_was_learnt_and_is_the_same_at_a_restart():
    batch = batch_of(simulated(3000), key="key")
    early, late = batch.take(slice(2500)), batch.take(slice(2500, None))
    options = {"forecast": "adaptive", "horizon": 5, "emit": COUNTS, "total": True}
    slow = hawkes(0.02, [0.3], [5.0])
    live, restarted = Processor(OTHER, **options), Processor(slow, **options)
    list(live.process(early))
    restarted.restore(live.save({}, {}), {}, "the state", "")
    live.deploy(slow)
    (after,), (again,) = live.process(late), restarted.process(late)
    assert_frame_equal(after.frame, again.frame, check_exact=True)
    kept, anew = after.frame.filter(key="a"), run(late, slow).filter(key="a")
    assert kept["expected_count"][0] > 3 * anew["expected_count"][0]


def test_a_state_without_the_layer_gains_it_from_the_recent_past():
    batch, slow = batch_of(simulated(1000, "a", tick=1e-6)), hawkes(0.3, [0.3], [5.0])
    before = Processor(slow, horizon=5)
    list(before.process(batch.take(slice(900))))
    after = Processor(slow, horizon=5, forecast="adaptive")
    after.restore(before.save({}, {}), {}, "the state", "")
    (records,) = after.process(batch.take(slice(900, None)))
    anew = run(batch.take(slice(900, None)), slow)
    assert records.frame["seq"][0] == 901
    assert records.frame["expected_count"][0] > 1.3 * anew["expected_count"][0]


@pytest.mark.parametrize("name", ["hawkes", "weibull", "arma"])
def test_little_is_lost_to_the_true_model(name):
    model, levels = MODELS[name], [0.1, 0.5, 0.9]
    horizon = 10 / model.mean_rate
    times = sh.simulate(model, end=700 * horizon, seed=1)
    batch, losses = batch_of(pl.DataFrame({"time": times})), {}
    for forecast in ("adaptive", "model"):
        emit = "time,count_q10,count_q50,count_q90"
        records = run(batch, model, forecast=forecast, horizon=horizon, every=horizon, emit=emit)
        moments, *bounds = records[200:-1].to_numpy().T
        losses[forecast] = pinball(outcomes(times, moments, horizon), np.array(bounds).T, levels)
    assert losses["adaptive"] < 1.02 * losses["model"]


@pytest.fixture(scope="module")
def long_feed():
    return simulated(20_000)


def assert_holds(came, mean, q90):
    assert_mean(came - mean, 0)
    slack = 4 * (0.1 * 0.9 / len(came)) ** 0.5
    assert (came > q90).mean() - slack < 0.1 < (came >= q90).mean() + slack


def test_the_total_and_the_sums_hold_and_count_every_tied_row(long_feed):
    records = run(batch_of(long_feed, key="key"), OTHER, **ON_TICKS, sum="size")
    for key in ("a", None):
        rows = long_feed if key is None else long_feed.filter(key=key)
        made = records.filter(pl.col("key").eq_missing(key))[200:-1]
        ticks, events = made["time"].to_numpy(), rows.unique(["key", "time"], maintain_order=True)
        counts = outcomes(events["time"].to_numpy(), ticks, 10)
        sums = outcomes(rows["time"].to_numpy(), ticks, 10, rows["size"].to_numpy())
        assert np.diff(made["seq"]).tolist() == counts[:-1].tolist()
        assert_holds(counts, *made["expected_count", "count_q90"].to_numpy().T)
        assert_holds(sums, *made["expected_sum", "sum_q90"].to_numpy().T)


def test_each_type_has_its_chance_and_its_bound(long_feed):
    emit = "expected_count_by_type,p_event_by_type,count_q90_by_type"
    batch = batch_of(long_feed.filter(key="a"), type="type")
    made = run(batch, BOOK, horizon=2, emit=emit).unique("time", keep="last").sort("time")
    made = made[1000:-10:10]  # So far apart, their outcomes hardly overlap.
    times = long_feed.filter(key="a", type="b")["time"].unique().sort().to_numpy()
    came = outcomes(times, made["time"].to_numpy(), 2)
    assert_mean((came > 0) - made["p_event.b"].to_numpy(), 0)
    assert_holds(came, *made["expected_count.b", "count_q90.b"].to_numpy().T)


def test_the_total_leaves_the_keys_records_as_they_were_and_has_no_type_or_input():
    batch, options = batch_of(simulated(), key="key", type="type"), {"keep": "size", "model": BOOK}
    both = run(batch, total=True, forecast="model", **options)
    assert_frame_equal(both[::2], run(batch, forecast="model", **options))
    assert both[1::2]["key", "type", "size"].null_count().row(0) == (len(both) // 2,) * 3
    assert both[1::2]["seq"].to_list() == list(range(1, len(both) // 2 + 1))


def test_the_workers_ticks_add_up_to_the_same_total(long_feed):
    batch = batch_of(long_feed, key="key")
    direct = run(batch, **ON_TICKS).filter(pl.col("key").is_null())
    ticks = batch_of(run(batch, every=10, emit="key,seq,time"), key="key", mark="seq")
    added = run(ticks, None, **ON_TICKS, count="seq", running_total=True)
    both = direct.join(added.filter(pl.col("key").is_null()), "time")[200:]
    for field in ("expected_count", "count_q90"):
        assert both[f"{field}_right"].mean() == pytest.approx(both[field].mean(), rel=0.03)


@pytest.mark.parametrize("leap", [3e7, -3e7])
def test_a_clock_that_leaps_and_comes_back_does_not_spoil_them_for_long(leap):
    rows = simulated(6000).with_columns(time=pl.col("time") + 1e8)
    is_wrong = pl.int_range(pl.len()).is_between(3000, 3100)
    upset = rows.with_columns(time=pl.col("time") + leap * is_wrong)
    means = [
        run(batch_of(feed, key="key"), tolerant=True, total=True)[-4000:]
        .group_by("key")
        .agg(pl.col("expected_count", "count_q90").mean())
        .sort("key")[:, 1:]
        .to_numpy()
        for feed in (rows, upset)
    ]
    np.testing.assert_allclose(*means, rtol=0.1)


def test_a_run_sums_tied_marks_as_a_fit_does():
    rows = simulated()
    records = run(batch_of(rows, key="key", mark="size"), MARKED, ties="sum", emit="intensity")
    events = sh.read_events(rows, time="time", key="key", mark="size", ties="sum")["a"]
    sums = rows.filter(key="a").group_by("time").agg(pl.col("size").sum()).sort("time")
    assert events.marks.tolist() == sums["size"].to_list()
    assert len(sums) < len(rows.filter(key="a"))
    expected = run(batch_of(sums, mark="size"), MARKED, emit="intensity")
    assert records.filter(key="a")["intensity"].to_list() == expected["intensity"].to_list()


def test_a_live_feed_does_not_wait_for_the_next_row_to_sum_marks():
    async def feed():
        yield {"time": 1.0, "size": 2.0}
        await asyncio.Event().wait()

    async def first():
        return await anext(aiter(sh.Pipeline(feed(), MARKED, mark="size", ties="sum")))

    assert asyncio.run(asyncio.wait_for(first(), 120))["seq"] == 1


@pytest.mark.parametrize("options", [{"total": True}, {"ties": "sum"}])
def test_keys_that_are_out_of_step_are_warned_of(options, caplog):
    with caplog.at_level(logging.WARNING):
        run(batch_of(simulated().sort("key"), key="key", mark="size"), MARKED, **options)
    assert caplog.text.count("allow for that with `lateness`") == 1


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"horizon": None}, "`total` needs `horizon`"),
        ({"ties": "spread"}, "would be counted late"),
        ({"emit": "intensity"}, "add expected_count"),
        ({"model": None, "count": "size"}, "added up on a clock"),
        ({}, "`total` needs `key`"),
    ],
)
def test_a_total_that_cannot_be_made_is_refused(options, problem):
    with pytest.raises(sh.InputError, match=problem):
        run(replace(batch_of(simulated(10)), keys=None), total=True, **options)


@pytest.mark.parametrize("options", [{}, ON_TICKS], ids=["events", "ticks"])
def test_a_sum_is_the_same_whichever_other_fields_are_emitted(options):
    batch = batch_of(simulated(200), key="key")
    alone = run(batch, sum="size", emit="expected_sum,sum_q90", **options)
    assert_frame_equal(alone, run(batch, sum="size", **options).select(alone.columns))


@pytest.mark.parametrize(("key", "is_lost"), [("a", True), ("b", False)])
def test_a_tied_row_that_comes_after_its_sum_is_warned_of(key, is_lost, caplog):
    rows = pl.DataFrame({"time": [1.0, 2, 2, 3], "key": ["a", "a", key, "a"], "size": 2})
    batch, state = batch_of(rows, key="key", mark="size"), None
    for part in (slice(2), slice(2, 4)):
        processor = Processor(MARKED, ties="sum")
        if state:
            processor.restore(state, {}, "the state", "")
        assert [*processor.process(batch.take(part)), *processor.finish()]
        state = processor.save({}, {})
    assert ("the sum lacks it" in caplog.text) == is_lost
