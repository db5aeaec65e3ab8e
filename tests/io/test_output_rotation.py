"""An output may be rotated while a run writes it, and between two runs."""

import gzip
import os
import shutil

import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import RecordBatch, open_sink

HOW = ["copytruncate", "rename", "rename and create"]


def rotate(path, how):
    old = path.with_name(f"{path.name}.1")
    if how == "copytruncate":
        shutil.copy(path, old)
        os.truncate(path, 0)
    else:
        path.rename(old)
    if how == "rename and create":
        path.touch()
    return old


async def write(sink, *numbers):
    await sink.write(RecordBatch(frame=pl.DataFrame({"seq": numbers})))


def numbers_in(path):
    data = gzip.decompress(path.read_bytes()) if ".gz" in path.name else path.read_bytes()
    assert b"\0" not in data
    return (pl.read_csv if ".csv" in path.name else pl.read_ndjson)(data)["seq"].to_list()


@pytest.mark.parametrize("commits", [False, True])
@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "out.csv.gz"])
@pytest.mark.parametrize("how", HOW)
async def test_records_go_on_in_the_new_file_under_a_header(how, name, commits, tmp_path):
    sink = open_sink(path := tmp_path / name)
    await write(sink, 1, 2)
    old = rotate(path, how)
    if commits:
        await sink.commit()
    await write(sink, 3)
    position = await sink.commit()
    await sink.close()
    (sink := open_sink(path)).resume(position, rewind=True)
    await write(sink, 4)
    await sink.close()
    assert (numbers_in(old), numbers_in(path)) == ([1, 2], [3, 4])


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv"])
@pytest.mark.parametrize("how", HOW)
async def test_a_kill_just_after_a_rotation_repeats_no_record(how, name, tmp_path):
    sink = open_sink(path := tmp_path / name)
    await write(sink, 1)
    position = await sink.commit()
    await write(sink, 2)
    old = rotate(path, how)
    await write(sink, 3)
    await sink.close()
    (sink := open_sink(path)).resume(position, rewind=True)
    await write(sink, 2, 3, 4)
    await sink.close()
    assert (numbers_in(old), numbers_in(path)) == ([1], [2, 3, 4])


async def test_a_rerun_goes_on_when_the_output_was_taken_away(tmp_path, caplog):
    model, path = sh.Model(immigration=sh.Poisson(rate=1)), tmp_path / "out.csv"
    source = tmp_path / "in.csv"
    source.write_text("time\n1\n2\n")
    await sh.Pipeline(source, model, checkpoint=tmp_path / "state").run(path)
    path.unlink()
    source.write_text("time\n1\n2\n3\n")
    await sh.Pipeline(source, model, checkpoint=tmp_path / "state").run(path)
    assert numbers_in(path) == [3]
    assert "rotated or removed" in caplog.text
