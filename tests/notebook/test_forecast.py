import asyncio
import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh

from support import hawkes, typed

MODEL = hawkes(0.5, [0.5], [2.0])
IMPACT = sh.Impact(form="power", coefficient=0.5, marks=[1, 4, 8])
RNG = np.random.default_rng(1)
TRADES = pl.DataFrame(
    {
        "time": np.sort(RNG.integers(0, 1200, 600)) / 4,
        "symbol": RNG.choice(["x", "y", "z"], 600),
        "side": RNG.choice(["a", "b"], 600),
        "size": RNG.integers(1, 9, 600),
    }
)
DATED = TRADES.with_columns(
    time=pl.datetime(2024, 1, 2, 9, 29, time_zone="UTC")
    + pl.duration(milliseconds=pl.col("time") * 1000)
)
WAYS = {
    "frozen": (MODEL, {}),
    "typed": (typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3]), {"type": "side"}),
    "learning": (None, {"sum": "size"}),
    "summed": (MODEL.model_copy(update={"impact": IMPACT}), {"mark": "size", "ties": "sum"}),
    "idle": (MODEL, {"idle": 2.0}),
}
EACH_WAY = pytest.mark.parametrize(("model", "options"), WAYS.values(), ids=WAYS)


def run(frame, model, **options):
    async def batches():
        return [batch.frame async for batch in sh.Pipeline(frame, model, **options).batches()]

    return pl.concat([frame for frame in asyncio.run(batches()) if len(frame)])


@EACH_WAY
def test_each_row_has_the_record_that_a_run_makes_for_its_event(model, options):
    options = {"key": "symbol", "horizon": 5, **options}
    found, records = sh.forecast(TRADES, model, **options), run(TRADES, model, **options)
    assert len(records) < len(found) == len(TRADES)
    event = {"key": "symbol", "time": "time"} | ({"type": "side"} if "type" in options else {})
    expected = TRADES.select(**event).join(records, list(event), "left", maintain_order="left")
    assert_frame_equal(found, expected, check_column_order=False, check_exact=True)


@EACH_WAY
def test_no_row_sees_a_later_one(model, options):
    whole = sh.forecast(TRADES, model, key="symbol", horizon=5, **options)
    for rows in (1, 2, 301, 302, 303):
        if "ties" in options:  # A sum of marks needs all the rows of its time.
            rows = TRADES["time"].search_sorted(TRADES["time"][rows], "right")
        part = sh.forecast(TRADES.head(rows), model, key="symbol", horizon=5, **options)
        assert_frame_equal(part, whole.head(rows), check_exact=True)


def test_spread_ties_each_have_a_record_of_their_own():
    options = {"key": "symbol", "ties": "spread", "tick": 0.25}
    found, records = sh.forecast(TRADES, MODEL, **options), run(TRADES, MODEL, **options)
    assert found["key"].to_list() == TRADES["symbol"].to_list()
    assert_frame_equal(found.sort("key", "seq"), records.sort("key", "seq"))


def test_a_shuffled_pandas_frame_keeps_its_order_its_index_and_its_kept_columns():
    trades = DATED.to_pandas().astype({"side": "category"})
    trades.index = pd.MultiIndex.from_arrays([RNG.integers(0, 5, 600), trades["side"].rename("s")])
    order = RNG.permutation(600)
    found = sh.forecast(trades.iloc[order], MODEL, time="time", key="symbol", keep="side,size")
    assert found.index.equals(trades.index[order])
    pd.testing.assert_frame_equal(found[["side", "size"]], trades.iloc[order][["side", "size"]])
    assert (found["time"].array == trades["time"].array[order]).all()
    expected = sh.forecast(DATED, MODEL, key="symbol")["expected_count"].to_numpy()
    np.testing.assert_array_equal(found["expected_count"], expected[order])


def test_each_kind_of_frame_comes_back_as_it_went_in():
    expected = sh.forecast(TRADES, MODEL, keep="size,time")
    assert expected["input.time"].equals(TRADES["time"])
    assert_frame_equal(sh.forecast(TRADES.lazy(), MODEL, keep="size,time").collect(), expected)
    assert sh.forecast(TRADES.to_arrow(), MODEL).column("seq").to_pylist() == [*expected["seq"]]
    for times in (TRADES["time"], TRADES["time"].to_numpy(), TRADES["time"].to_list()):
        assert_frame_equal(sh.forecast(times, MODEL), expected.drop("size", "input.time"))
    indexed = DATED.to_pandas().set_index("time")
    assert sh.forecast(indexed, MODEL).index.equals(indexed.index)
    assert sh.forecast(TRADES.clear(), MODEL).columns == expected.columns[:-2]


@pytest.mark.parametrize("options", [{"where": {"side": "a"}}, {"hours": "09:30-09:32"}])
def test_a_row_that_is_left_out_has_nulls(options):
    found = sh.forecast(DATED, MODEL, key="symbol", **options)
    used = DATED["side"] == "a" if "where" in options else DATED["time"].dt.minute().is_in([30, 31])
    assert found.filter(~used)["intensity"].is_null().all()
    assert_frame_equal(
        found.filter(used), sh.forecast(DATED.filter(used), MODEL, key="symbol", **options)
    )


SIGNAL = [sh.Effect(column="size", coefficient=0.3)]


@pytest.mark.parametrize("hours", [None, "09:30-09:32"])
def test_rows_that_are_no_events_bring_their_covariates_and_get_nulls(hours):
    model = MODEL.model_copy(update={"effects": tuple(SIGNAL)})
    options = {"key": "symbol", "where": {"side": "a"}, "hours": hours}
    found = sh.forecast(DATED, model, **options)
    assert found.filter(DATED["side"] == "b")["seq"].is_null().all()
    distinct = found.drop_nulls("seq").unique(["key", "seq"], keep="first", maintain_order=True)
    assert_frame_equal(distinct, run(DATED, model, **options))


def test_a_table_of_covariates_serves_any_times_and_a_missing_one_is_named():
    model = sh.Model(immigration=sh.Poisson(rate=2), effects=SIGNAL)
    table = pd.DataFrame({"time": [0.0, 5.0], "size": [0.0, 1.0]})
    found = sh.forecast([1.0, 2.0], model, covariates=table, at=[4.0, 6.0], horizon=1)
    assert found["expected_count"].to_list() == pytest.approx([2, 2 * np.exp(0.3)])
    with pytest.raises(sh.InputError, match="size"):
        sh.forecast(TRADES.with_columns(size=None), model)


async def test_it_works_inside_an_event_loop():
    assert len(sh.forecast(TRADES, MODEL)) == len(TRADES)


@EACH_WAY
def test_answers_at_even_times_are_the_records_on_that_clock(model, options):
    options = {"key": "symbol", "horizon": 5, "alert_rate": 0.1, **options}
    expected = run(TRADES, model, every=5, **options)
    assert_frame_equal(sh.forecast(TRADES, model, every=5, **options), expected)
    found = sh.forecast(TRADES, model, at=np.arange(0.0, 300, 5), **options)
    assert len(found) == 3 * 60
    assert_frame_equal(found.drop_nulls("seq"), expected)


def test_the_total_is_that_of_a_run():
    options = {"key": "symbol", "horizon": 5, "every": 5, "total": True}
    found = sh.forecast(TRADES, MODEL, **options)
    assert found["key"].null_count() > 50
    assert_frame_equal(found, run(TRADES, MODEL, **options))


def test_each_question_is_answered_from_the_events_up_to_its_time():
    asked = pd.DataFrame(
        {
            "time": [1000, 17.1, -1, 17.1, 50, TRADES["time"][40], 50],
            "symbol": ["x", "y", "x", "y", "unseen", TRADES["symbol"][40], "z"],
            "label": range(7),
        },
        index=list("gfedcba"),
    )
    options = {"key": "symbol", "horizon": 5, "keep": "label"}
    found = sh.forecast(TRADES.to_pandas(), MODEL, at=asked, **options)
    assert found.index.equals(asked.index)
    assert found[["time", "key", "label"]].to_numpy().tolist() == asked.to_numpy().tolist()
    for (time, symbol, _), answer in zip(asked.to_numpy(), found["expected_count"], strict=True):
        past = TRADES.filter(pl.col("time") <= time, symbol=symbol)["time"].unique().sort()
        expected = np.nan
        if len(past):
            (state := sh.track(MODEL)).update_many(past.to_numpy())
            expected = state.at(time).expected_count(5)
        assert answer == pytest.approx(expected, nan_ok=True)


def test_questions_are_times_where_the_events_are_gaps():
    found = sh.forecast([1.0, 2.0, 0.5], MODEL, time_format="gaps", at=[2.0, 3.2])
    assert found.select("time", "seq").rows() == [(2.0, 1), (3.2, 2)]


def test_dates_to_ask_at_may_be_an_index_or_text():
    at = pd.date_range("2024-01-02 04:30", periods=3, freq="min", tz="America/New_York")
    found = sh.forecast(DATED.to_pandas(), MODEL, at=at)
    assert found.index.equals(at)
    assert found["time"].dt.hour.tolist() == [4, 4, 4]
    alone = sh.forecast(DATED, MODEL, at="2024-01-02T09:31:00Z")
    assert alone["expected_count"].to_list() == [found["expected_count"].iloc[1]]
    assert sh.forecast(DATED, MODEL, at=[]).is_empty()


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        ("trades.csv", {}, "Pipeline reads files"),
        (TRADES, {"at": [1.0], "every": 5}, "leave one out"),
        (TRADES, {"key": "symbol", "total": True}, "needs `every`"),
        (DATED, {"at": [1.0]}, "mix dates and plain numbers"),
        (TRADES, {"key": "symbol", "at": TRADES.select("time")}, "symbol"),
        (TRADES, {"keep": "price"}, "no column 'price'"),
        (TRADES, {"ties": "error"}, r"row \d+: the time .* ties"),
        (pl.DataFrame({"time": [1.0, None]}), {}, "row 2"),
        ([[1.0, 2.0], [3.0]], {}, "several times in one row"),
    ],
)
def test_what_cannot_be_answered_is_refused_by_its_cause(frame, options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.forecast(frame, MODEL, **options)


def test_it_has_each_option_of_a_run_that_a_frame_can_use():
    of_services = {"checkpoint", "checkpoint_interval", "dead_letter", "metrics", "queue_size"}
    of_services |= {"serve", "serve_token", "gauges"}
    of_incidents = {"incidents", "false_alarms", "maintenance"}
    of_arrival = {"lateness", "reorder_limit", "max_jump"}
    of_files = {"match", "format", "encoding", "follow"}
    left_out = {"source"} | of_services | of_incidents | of_arrival | of_files
    theirs, ours = (inspect.signature(call).parameters for call in (sh.Pipeline, sh.forecast))
    assert {name: ours[name] for name in ours.keys() - {"frame", "at", "progress"}} == {
        name: theirs[name] for name in theirs.keys() - left_out
    }
    assert [name for name in ours if name not in sh.forecast.__doc__] == []


def test_a_level_of_the_index_can_be_kept():
    trades = DATED.to_pandas().set_index("side")
    found = sh.forecast(trades, MODEL, key="symbol", keep="side")
    assert found["side"].to_list() == DATED["side"].to_list()
