"""Tables and columns of covariates as people write them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from covariates.cases import records, signal_case

import streamhawkes as sh

DOUBLING = sh.Model(
    immigration=sh.Poisson(rate=1), effects=[sh.Effect(column="rain", coefficient=np.log(2))]
)
FEED = pl.DataFrame({"time": [1.0, 2.0], "station": [7, 8]})


def intensities(table):
    found = records(FEED, DOUBLING, key="station", covariates=table, emit="intensity")
    return found["intensity"].to_list()


def test_a_table_s_columns_are_found_in_any_case():
    table = {"time": [0, 0], "Station": [7, 8], "RAIN": [1.0, 3.0]}
    assert intensities(table) == pytest.approx([2, 8])


def test_a_named_series_is_a_table():
    rain = pd.Series([1.0, 3.0], pd.Index([0, 1.5], name="time"), name="rain")
    assert intensities(rain) == pytest.approx([2, 8])


def test_numeric_keys_under_another_name_are_warned_of(caplog):
    intensities({"time": [0, 0], "site": [7, 8], "rain": [1.0, 3.0]})
    assert "name their column as `key` does" in caplog.text


@pytest.mark.parametrize(("first", "is_doubted"), [("1", True), ("1,0", False)])
def test_a_comma_that_may_mark_thousands_in_a_table_is_warned_of(first, is_doubted, caplog):
    table = {"time": [0, 1.5], "rain": [first, "2,000"]}
    assert intensities(table) == pytest.approx([2, 4])
    assert ("if it marks thousands" in caplog.text) == is_doubted


def test_a_comma_that_may_mark_thousands_in_a_feed_is_refused(tmp_path):
    (feed := tmp_path / "feed.csv").write_text('time,rain\n1,"2,000"\n2,0\n')
    with pytest.raises(sh.InputError, match=r"line 2.*decimals or thousands"):
        records(feed, DOUBLING)
    feed.write_text("time;rain\n1;2,000\n2;\n")
    assert records(feed, DOUBLING)["intensity"][1] == pytest.approx(4)


@pytest.mark.filterwarnings("ignore:.*never changes")
def test_a_backtest_leaves_out_a_column_that_its_fit_does():
    times, table = signal_case(300)
    tables = [table, pl.DataFrame(table).select(pl.lit(0).alias("snow"), pl.all())]
    results = [sh.backtest(times, covariates=each, horizon=2, order=1) for each in tables]
    alone, beside = (result.horizons[0].scores["frozen"].loss.value for result in results)
    assert beside == pytest.approx(alone)
