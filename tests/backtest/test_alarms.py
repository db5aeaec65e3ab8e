"""What would have paged, and the planted incidents."""

import json
import math
import shlex

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.backtest._bins import BinnedHistory
from streamhawkes.backtest._history import History
from streamhawkes.backtest._planting import FACTORS, _spoilt, choose_onsets
from streamhawkes.backtest._request import in_time_order
from streamhawkes.cli._app import app
from streamhawkes.io import Reading, read_whole
from streamhawkes.report import write_report

from incidents import DAY, HOUR, RARELY, dated, feed, poisson, watch, without

KEY = "<i>$b$</i>"


@pytest.fixture(scope="module")
def rows():
    """One key is silent on day 12, and the other floods on day 16."""
    silent = without(poisson(1, 300, 0, 30), 12, 13)
    return feed(a=[silent], **{KEY: [poisson(2, 300, 0, 30), poisson(3, 9000, 16, 16.1)]})


def rows_of(frame, **options):
    return in_time_order(read_whole(frame, Reading(name="", time="time", **options))[0])


def test_the_pages_are_those_of_the_command_and_the_report_draws_them(rows, tmp_path):
    rows.write_csv(path := tmp_path / "a feed.csv")
    result = sh.backtest(path, key="key", false_alarms=RARELY)
    alarms = result.alarms
    assert (result.verdict, result.horizons) == (None, ())
    assert {(page.key, page.kind) for page in alarms.pages} >= {("a", "silence"), (KEY, "surge")}
    assert alarms.allowed == pytest.approx(2 * 30 / 3000, rel=0.01)
    written = CliRunner().invoke(app, shlex.split(alarms.command)[1:], catch_exceptions=False)
    lines = [json.loads(line) for line in written.stdout.splitlines()]
    paged = {line["id"] for line in lines if line["status"] == "open" and not line["part_of"]}
    assert {page.id for page in alarms.pages} == paged
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))["alarms"]
    assert [one["id"] for one in found["incidents"]] == [*dict.fromkeys(x["id"] for x in lines)]
    assert alarms.overview.counts.sum() == pytest.approx(len(rows), rel=0.01)
    write_report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<i>" not in page
    assert "Surge of &lt;i&gt;$b$&lt;/i&gt;" in page
    assert page.count("<figure") == 2 + len(alarms.pages)
    assert f"{len(paged)} incidents would have paged" in result.summary()


def test_a_planted_delay_is_that_of_a_run_on_the_whole_spoilt_feed(rows):
    result = sh.backtest(rows, key="key", false_alarms=RARELY)
    stops, falls, triples = result.alarms.planted
    assert (stops.caught, falls.caught, triples.caught) == (20, 20, 20)
    assert 0 < stops.median_delay < falls.median_delay < 12 * HOUR
    history = History(rows_of(rows, key="key"), None, merges_ties=True)
    length = history.length(result.alarms.planted_length)
    onsets = choose_onsets(history, result.split, length, [])
    for onset, delay in [*zip(onsets, stops.delays, strict=True)][::7]:
        key, time = history.keys[onset.key], pl.col("time").dt.epoch("ns")
        lines = watch(rows.filter((pl.col("key") != key) | (time <= onset.time)))
        opened = pl.DataFrame(lines).filter(time > onset.time, key=key).select(time)[0, 0]
        assert delay == pytest.approx((opened - onset.time) / 1e9, abs=1e-3)


def test_planting_scales_one_keys_rate_from_the_onset_and_avoids_its_incidents(rows):
    history, rng = (
        History(rows_of(rows, key="key"), None, merges_ties=True),
        np.random.default_rng(0),
    )
    first, length = history.row_times[len(rows) * 2 // 3], history.length(4 * DAY)
    onsets = choose_onsets(history, first, length, [(0, first, history.end)])
    assert {onset.key for onset in onsets} == {1}
    onset = onsets[0]
    clean = history.rows.keys[onset.start : onset.stop + 1]
    for factor in FACTORS.values():
        spoilt = _spoilt(history, onset, factor, rng)
        assert spoilt.times[0] > onset.time
        assert (np.diff(spoilt.times) >= 0).all()
        assert (spoilt.keys == KEY).sum() == (clean == KEY).sum()
        assert (spoilt.keys == "a").sum() == pytest.approx(factor * (clean == "a").sum(), abs=60)


@pytest.mark.parametrize("is_total", [False, True])
def test_incidents_are_planted_in_bins_and_in_a_running_total(is_total, tmp_path):
    counts = np.random.default_rng(0).poisson(3000, 24 * 30)
    bins = pl.DataFrame({"time": dated(np.arange(len(counts)) * HOUR), "n": counts})
    bins = bins.with_columns(pl.col("n").cum_sum()) if is_total else bins
    options = {"count": "n", "running_total": is_total}
    result = sh.backtest(bins, time="time", false_alarms=RARELY, **options)
    assert result.horizons == ()
    assert [kind.caught for kind in result.alarms.planted] == [20, 20, 20]
    assert all(HOUR <= kind.median_delay <= 3 * HOUR for kind in result.alarms.planted)
    assert ("--running-total" in result.alarms.command) == is_total
    history = BinnedHistory(rows_of(bins, mark="n"), None, options)
    onset = choose_onsets(history, result.split, history.length(DAY), [])[0]
    values = _spoilt(history, onset, 3.0, np.random.default_rng(0)).marks[:-1]
    values = np.diff(values, prepend=bins["n"][onset.start - 1]) if is_total else values
    assert values.tolist() == (3 * counts[onset.start : onset.stop]).tolist()
    write_report(result, tmp_path / "page.html")


def test_a_feed_too_sparse_to_plant_in_says_so_beside_its_forecasts(tmp_path):
    result = sh.backtest(np.cumsum(np.full(80, math.e)), horizon=5, false_alarms="1/100")
    assert result.alarms.planted == ()
    assert "Nothing was planted" in result.summary()
    assert "5 time units ahead" in result.summary()
    write_report(result, tmp_path / "page.html")
    with pytest.raises(sh.InputError, match="`false_alarms` has a unit"):
        sh.backtest(np.arange(80.0), false_alarms="1/30d")
    with pytest.raises(sh.InputError, match="go with `horizon`"):
        sh.backtest(np.arange(80.0), false_alarms="1/30", every=1)
