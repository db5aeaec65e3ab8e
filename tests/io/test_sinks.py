"""Sinks write at once, destroy nothing early, and survive their pipes."""

import gzip
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

from streamhawkes._base._errors import InputError
from streamhawkes.io import RecordBatch, open_sink, read_events, write_times
from streamhawkes.io.sinks import _built_in as _sinks


async def write(target, *frames, **options):
    sink = open_sink(target, **options)
    for frame in frames:
        await sink.write(RecordBatch(frame=pl.DataFrame(frame)))
    await sink.close()


async def test_each_write_is_there_at_once_and_none_before(saved):
    path = saved("old", "out.txt")
    await write(path)
    sink = open_sink(path)
    assert path.read_text() == "old"
    await sink.write(RecordBatch(frame=pl.DataFrame({"key": [None], "time": [2**60 + 1]})))
    assert path.read_text() == f'{{"key":null,"time":{2**60 + 1}}}\n'
    await sink.close()


async def test_csv_has_one_header_and_no_formulas(tmp_path):
    frame = {"key": ["=1+1", "@a", "-5", None], "time": [-1.5] * 4}
    await write(path := tmp_path / "out.csv.gz", frame, frame)
    rows = "'=1+1,-1.5\n'@a,-1.5\n-5,-1.5\n,-1.5\n"
    assert gzip.decompress(path.read_bytes()).decode() == "key,time\n" + 2 * rows


async def test_json_has_decimals_as_numbers_and_datetimes_as_iso(capsys):
    exact = pl.Series([Decimal("1700000000.123456789"), Decimal(2)], dtype=pl.Decimal(38, 9))
    await write("-", {"time": exact}, {"time": [datetime(2024, 1, 2, tzinfo=UTC)]})
    assert capsys.readouterr().out.split() == [
        '{"time":1700000000.123456789}',
        '{"time":2.0}',
        '{"time":"2024-01-02T00:00:00.000000+00:00"}',
    ]


async def test_a_frame_without_rows_leaves_its_schema(tmp_path):
    frame = pl.DataFrame(schema={"key": pl.String, "time": pl.Int64})
    for name in ("a.csv", "a.jsonl", "a.parquet"):
        await write(tmp_path / name, frame)
    assert (tmp_path / "a.csv").read_text() == "key,time\n"
    assert (tmp_path / "a.jsonl").read_text() == ""
    assert pl.read_parquet(tmp_path / "a.parquet").schema == frame.schema


async def test_parquet_gathers_small_batches_whose_times_widen(tmp_path, monkeypatch):
    monkeypatch.setattr(_sinks, "_ROW_GROUP", 300)
    times = [*range(700), 700.5]
    await write(path := tmp_path / "out.parquet", *({"time": [time]} for time in times))
    assert pl.read_parquet(path)["time"].to_list() == times
    assert list(tmp_path.iterdir()) == [path]


def test_a_target_that_cannot_be_written_is_refused_at_once(tmp_path):
    for target in (tmp_path, tmp_path / "no" / "out.csv", "other://topic", sys.stdout):
        with pytest.raises(InputError):
            open_sink(target)


@pytest.mark.parametrize(("closed", "fault"), [(True, "BrokenPipeError"), (False, "TimeoutError")])
@pytest.mark.slow
def test_a_closed_or_full_pipe_ends_the_write_and_exit_is_quiet(closed, fault):
    code = f"""
import asyncio, polars as pl, streamhawkes.io as io
async def main():
    sink = io.open_sink("-")
    records = io.RecordBatch(frame=pl.DataFrame({{"time": range(100_000)}}))
    try:
        await asyncio.wait_for(sink.write(records), {60 if closed else 0.3})
    except {fault}:
        await sink.close()
    else:
        raise SystemExit(1)
asyncio.run(main())
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        if closed:
            process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (0, b"")


@pytest.mark.parametrize("name", ["a.csv", "a", "a.jsonl", "a.parquet", "a.csv.gz"])
def test_written_times_are_read_back_to_the_last_bit(tmp_path, name):
    times = np.cumsum(10 ** np.random.default_rng(1).uniform(-9, 3, 500))
    write_times(times, tmp_path / name)
    assert np.array_equal(read_events(tmp_path / name).times, times)


def test_times_go_to_standard_output_as_csv(capfd):
    write_times(np.array([0.1, 2.0]), "-")
    assert capfd.readouterr().out == "time\n0.1\n2.0\n"
