"""Rows that are bins of counts."""

import logging
from typing import ClassVar

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor
from streamhawkes.stream.layers import LAYERS, Field, Layer

from support import hawkes, real_data


class Spy(Layer):
    """It writes what a layer is told of each bin."""

    name = "spy"
    fields: ClassVar = {"expected_count": Field(by_horizon=True)}

    def blank_rows(self):
        return {}

    def step(self, moments, columns):
        columns.of("expected_count")[0] = moments.gaps


@pytest.fixture
def _spying():
    LAYERS.append(Spy)
    yield
    LAYERS.remove(Spy)


def rows_of(times, counts=None, key="a"):
    counts = [5] * len(times) if counts is None else counts
    return [{"time": float(t), "n": n, "key": key} for t, n in zip(times, counts, strict=True)]


def run(*parts, **options):
    """The records of some lists of rows, with a restart between each two."""
    state, frames = None, []
    for rows in parts:
        processor = Processor(None, count="n", **options)
        if state:
            processor.restore(state, {}, "the state", "")
        batch = Decoder("", "row", key="key", mark="n").rows(rows)
        frames += [records.frame for records in processor.process(batch)]
        state = processor.save({}, {})
    return pl.concat(frames)


def test_the_default_fields_are_those_that_bins_have():
    frame = run(rows_of([0, 60, 120], [3, 0, 7_000_000_001]))
    assert frame.columns == ["key", "seq", "time", "count", "expected_count", "horizon"]
    assert frame["count"].to_list() == [3, 0, 7_000_000_001]
    assert frame["horizon"].to_list() == [None, 60, 60]


@pytest.mark.parametrize("rate", [5, 5e9])
def test_the_next_bin_is_forecast_and_a_missing_bin_is_not_a_zero(rate):
    """A third are missing, and then a hundred on end. As zeros they would take off a third."""
    random = np.random.default_rng(0)
    minutes = np.flatnonzero((random.random(2000) < 2 / 3) & (np.arange(2000) // 100 != 18))
    rows = rows_of(60 * minutes, random.poisson(rate, len(minutes)).tolist())
    frame = run(rows, emit="default,count_q90")
    # Four standard errors of the mean of a thousand counts, at the lower rate.
    assert frame["expected_count"][300:].mean() == pytest.approx(rate, rel=0.06)
    assert frame.filter(pl.col("time") >= 60 * 1900)["expected_count"][0] > rate / 2
    later = frame[300:].select((pl.col("count").shift(-1) > pl.col("count_q90")).mean()).item()
    assert 0.02 < later < 0.1 + 4 * (0.09 / 1000) ** 0.5
    assert run(rows[:500], rows[500:], emit="default,count_q90").equals(frame)


async def test_real_counts_are_forecast_better_than_by_the_last_bin_and_the_bound_holds():
    pipeline = sh.Pipeline(real_data("nab/nyc_taxi.csv"), count="value", emit="default,count_q90")
    frame = pl.concat([records.frame async for records in pipeline.batches()])[2500:]
    came, before = frame["count"][1:], frame[:-1]
    errors = [(came - before[name]).abs().mean() for name in ("expected_count", "count")]
    assert errors[0] < 0.6 * errors[1]
    assert (came > before["count_q90"]).mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("gaps", "width"),
    [
        ([60] * 9 + [600, 120, 60], 60),  # Missing bins.
        ([180, 120, 60, 120, 240, 120], 60),  # Most are missing.
        ([60, 59.2, 60.9, 61, 59], 60),  # A scraper's jitter.
        ([60] * 9 + [30, 30, 60, 1, 59, 60], 60),  # Stray rows.
        ([60] * 9 + [15] * 3, 15),
        ([60] * 9 + [300] * 23, 60),
        ([60] * 9 + [300] * 24, 300),
        ([31, 28, 31, 30], 31),
    ],
)
def test_the_width_is_the_usual_spacing(gaps, width):
    assert run(rows_of(np.cumsum([0, *gaps])))["horizon"][-1] == width


@pytest.mark.usefixtures("_spying")
def test_a_running_total_gives_its_increases_and_a_reset_is_a_missing_bin():
    rows = rows_of([0, 1, 2, 3, 4, 7, 8], [10**12, 10**12 + 4, 10**12 + 4, 2, 9, 39, 40])
    frame = run(rows[:4], rows[4:], running_total=True)
    assert frame["count"].to_list() == [None, 4, 0, None, 7, 10, 1]
    assert frame["expected_count"].to_list() == [None, 1, 1, None, 2, 3, 1]


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        (np.cumsum(np.random.default_rng(0).poisson(2, 400)), "rises like a running total"),
        (np.arange(400) % 24 * 50, "rises like a running total"),
        (np.full(400, 0.5), "has fractions"),
        (np.random.default_rng(0).poisson(0.3, 5000), None),
        (np.random.default_rng(0).poisson(1e9, 5000), None),
        (np.random.default_rng(0).geometric(0.01, 5000), None),
    ],
)
def test_a_column_that_holds_no_counts_is_named_once(counts, words, caplog):
    with caplog.at_level(logging.WARNING):
        run(rows_of(range(len(counts)), counts.tolist()))
    expected = [f"the column 'n' of key 'a' {words}"] if words else []
    assert [message.split(";")[0] for message in caplog.messages] == expected


def test_a_second_row_for_a_bin_is_named_or_refused(caplog):
    rows = rows_of([0, 1, 1, 2], [1, 2, 3, 4])
    assert run(rows)["count"].to_list() == [1, 2, 4]
    assert "several rows at one time" in caplog.text
    with pytest.raises(sh.InputError, match="row 3"):
        run(rows, ties="error")


@pytest.mark.parametrize("count", [-1, 1e300])
def test_an_impossible_count_is_refused(count):
    with pytest.raises(sh.InputError, match="row 2: the count is"):
        run(rows_of([0, 1], [1, count]))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"model": hawkes(1.0, [0.5], [2.0])}, "model"),
        ({"learn": "online"}, "learn"),
        ({"mark": "size"}, "marks"),
        ({"type": "side"}, "types"),
        ({"ties": "spread"}, 'ties="spread"'),
        ({"alert_rate": 0.01}, "alert_rate"),
        ({"emit": "default,intensity"}, 'emit="intensity"'),
        ({"emit": "staleness"}, 'emit="staleness"'),
    ],
)
def test_what_needs_the_events_times_is_refused_by_name(options, named):
    with pytest.raises(sh.InputError, match=f"`count` cannot go with `{named}`"):
        sh.Pipeline([], count="n", **options)


@pytest.mark.parametrize("options", [{"running_total": True}, {"emit": "count"}])
def test_what_needs_counts_is_refused_without_them(options):
    with pytest.raises(sh.InputError, match="name the column of counts"):
        sh.Pipeline([], **options)


def test_a_state_of_counts_is_not_continued_as_totals():
    state = Processor(None, count="n").save({}, {})
    with pytest.raises(sh.InputError, match="running_total"):
        Processor(None, count="n", running_total=True).restore(state, {}, "the state", "")


async def test_a_file_is_read_by_key_and_goes_on_from_a_checkpoint(tmp_path):
    lines = [f"2024-01-01 00:{k:02}:00,{key},{k}\n" for k in range(9) for key in "ab"]
    path, out = tmp_path / "bins.csv", tmp_path / "out.csv"
    for end in (7, len(lines)):
        path.write_text("".join(["timestamp,host,value\n", *lines[:end]]))
        await sh.Pipeline(path, key="host", count="value", checkpoint=tmp_path / "state").run(out)
    records = pl.read_csv(out).filter(key="b")
    assert records["count"].to_list() == list(range(9))
    assert records["horizon"].to_list() == [None] + [60] * 8


@pytest.mark.parametrize(
    ("values", "is_total"),
    [(np.arange(400) % 24 * 50, True), (np.random.default_rng(0).poisson(50, 400), False)],
)
def test_a_running_total_that_is_none_is_named(values, is_total, caplog):
    run(rows_of(range(400), values.tolist()), running_total=True)
    assert caplog.text.count("often falls") == (0 if is_total else 1)


def test_a_bin_in_summed_parts_has_the_amounts_of_them_all():
    times = np.arange(60.0) * 60
    whole = [row | {"bytes": 30.0} for row in rows_of(times, [10] * len(times))]
    parts = [row | {"bytes": size} for row in rows_of(times) for size in (10.0, 20.0)]
    options = {"count": "n", "sum": "bytes", "key": "key", "ties": "sum"}
    expected, found = (sh.forecast(pl.DataFrame(rows), **options) for rows in (whole, parts))
    assert expected["expected_sum"][-1] == pytest.approx(30, rel=0.01)
    assert found[::2].equals(expected)


@pytest.mark.parametrize(("ties", "amount"), [("merge", 10), ("sum", 30)])
def test_the_total_has_the_amounts_that_its_keys_have(ties, amount):
    rows = [
        row | {"bytes": size} for row in rows_of(np.arange(200.0) * 60) for size in (10.0, 20.0)
    ]
    options = {"count": "n", "sum": "bytes", "key": "key", "every": 60, "horizon": 60}
    last = sh.forecast(pl.DataFrame(rows), **options, ties=ties, total=True).tail(2)
    assert last["expected_sum"].to_list() == pytest.approx([amount] * 2, rel=0.05)
