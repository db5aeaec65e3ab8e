"""Types and marks, and events that are already in memory."""

from decimal import Decimal

import numpy as np
import pandas
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import EventBatch

FRAME = pl.DataFrame(
    {"time": [3.0, 1, 1, 1], "side": ["buy", "sell", "buy", "sell"], "size": [4.0, 1, 2.5, 3]}
)


@pytest.mark.parametrize("form", ["csv", "ndjson", "parquet", "frame", "lazy", "dicts", "pandas"])
def test_only_events_of_one_type_merge_and_the_first_gives_the_mark(form, tmp_path):
    source = {"frame": FRAME, "lazy": FRAME.lazy(), "dicts": FRAME.to_dicts()}.get(form)
    if form == "pandas":
        source = pandas.DataFrame(FRAME.to_dicts())
    elif source is None:
        getattr(FRAME, f"write_{form}")(source := tmp_path / f"e.{form}")
    events = sh.read_events(source, type="side", mark="size")
    assert events.times.tolist() == [1, 1, 3]
    assert events.types.tolist() == ["sell", "buy", "buy"]
    assert events.marks.tolist() == [1, 2.5, 4]
    assert events.merged == 1


@pytest.mark.parametrize(
    ("row", "message"),
    [("2,,1", "no type"), ("2,a,", "no mark"), ("2,a,big", "finite mark"), ("1,a,2", "ties"),
     ('2,a,"1,234"', "decimals or thousands")],
)  # fmt: skip
def test_a_bad_type_or_mark_names_its_line(row, message, saved):
    with pytest.raises(sh.InputError, match=f"line 4: .*{message}"):
        sh.read_events(saved(f"time,k,m\n1,a,1\n1,b,1\n{row}\n"), type="k", mark="m", ties="error")


def test_lists_arrays_and_columns_give_the_same_events():
    texts = ["2024-01-02T09:30:01.5", "2024-01-02T09:30:00"]
    dates = np.array(texts, "datetime64[ms]")
    sources = [texts, dates, dates.tolist(), pl.Series(dates), dates.astype(np.int64)]
    for source in sources:
        events = sh.read_events(source)
        assert (events.times.tolist(), events.origin_ns) == ([0, 1.5], 1704187800 * 10**9)


def test_a_pandas_column_keeps_its_zone():
    column = pandas.Series(pandas.to_datetime(["2024-01-02 10:30"]).tz_localize("Europe/Berlin"))
    assert sh.read_events(column, time_zone="-06:00").origin_ns == 1704187800 * 10**9


def test_joining_floats_and_decimals_loses_no_digit():
    written = [
        pl.Series([1704187800.1]),
        pl.Series([Decimal("1704187800.123456789")], dtype=pl.Decimal(38, 9)),
    ]
    one = np.ones(1, np.int64)
    joined = EventBatch.concat(
        [EventBatch(times=one, written=column, places=one) for column in written]
    )
    assert joined.written.to_list() == [Decimal("1704187800.1"), Decimal("1704187800.123456789")]
