"""Following a file that grows and is rotated."""

import asyncio
import os
import re
import shutil

import pytest

import streamhawkes as sh
from streamhawkes.io.follow import _followed_file, _tail
from streamhawkes.io.formats import Parser

from feeds import Live, lines, records_of


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def rotate(path, how, number):
    rotated = path.with_name(f"{path.name}.{number}")
    if how == "rename":
        path.rename(rotated)
    else:
        shutil.copy(path, rotated)
    os.utime(rotated, (number, number))
    path.write_text("")


@pytest.mark.parametrize("how", ["rename", "copy and truncate"])
@pytest.mark.slow
async def test_no_line_is_lost_or_repeated_through_rotation(how, tmp_path):
    source, out = tmp_path / "in.csv", tmp_path / "out.jsonl"
    source.write_text("time\n1\n2")
    async with Live(source, out, follow=True) as live:
        await live.until(lambda: len(lines(out)) == 1)
        append(source, "0\n")
        await live.until(lambda: len(lines(out)) == 2)
        append(source, "30\n")
        rotate(source, how, 1)
        append(source, "other,time\nx,40\ny,50\n")
        await live.until(lambda: len(lines(out)) == 5)
    assert lines(out) == await records_of([1, 20, 30, 40, 50])


@pytest.mark.parametrize("how", ["rename", "copy and truncate"])
@pytest.mark.slow
async def test_a_rerun_catches_up_through_the_rotations_that_it_missed(how, tmp_path):
    source, out = tmp_path / "in.csv", tmp_path / "out.jsonl"
    options = {"follow": True, "checkpoint": tmp_path / "state"}
    source.write_text("time\n1\n2\n")
    async with Live(source, out, **options) as live:
        await live.until(lambda: len(lines(out)) == 2)
    append(source, "3\n")
    for number in (1, 2):
        rotate(source, how, number)
        append(source, f"time\n{number + 3}\n")
    async with Live(source, out, **options) as live:
        await live.until(lambda: len(lines(out)) == 5)
    assert lines(out) == await records_of([1, 2, 3, 4, 5])

    source.write_text("time\n9\n")
    with pytest.raises(sh.InputError, match="another input"):
        await records_of(source, **options)


async def read_until(count, source, **options):
    """The times in the records, once a run that keeps its state has brought them to so many."""
    out, state = source.with_name("out.jsonl"), source.with_name("state")
    async with Live(source, out, follow=True, checkpoint=state, **options) as live:
        await live.until(lambda: len(lines(out)) >= count)
    return [record["time"] for record in lines(out)]


@pytest.mark.parametrize(
    "labels", [["4", "3", "2", "1"], ["8", "9", "10", "11"], [f"2024010{k}" for k in range(1, 5)]]
)
@pytest.mark.slow
async def test_the_names_order_the_files_whichever_was_modified_last(labels, tmp_path, caplog):
    source = tmp_path / "in.csv"
    before, *rotated = (tmp_path / f"in.csv.{label}" for label in labels)
    before.write_text("time\n0\n")
    source.write_text("time\n1\n")
    await read_until(1, source)
    for time, path in enumerate(rotated, 2):
        source.rename(path)
        source.write_text(f"time\n{time}\n")
    append(rotated[0], "1.5\n")
    for age, path in enumerate([before, *rotated]):
        os.utime(path, (100 - age, 100 - age))
    assert await read_until(5, source) == [1, 1.5, 2, 3, 4]
    assert "WARNING" not in caplog.text


async def test_a_gap_in_the_numbers_and_a_compressed_file_get_warnings(tmp_path, caplog):
    source = tmp_path / "in.csv"
    source.write_text("time\n1\n")
    await read_until(1, source)
    os.utime(source.rename(tmp_path / "in.csv.3"), (1, 1))
    for name, text in {"in.csv.2.gz": "", "in.csv.1": "time\n3\n", "in.csv": "time\n4\n"}.items():
        (tmp_path / name).write_text(text)
    assert await read_until(3, source) == [1, 3, 4]
    assert "seems to be missing" in caplog.text
    assert "in.csv.2.gz is newer" in caplog.text


@pytest.mark.slow
async def test_a_late_line_in_the_renamed_file_is_read_or_warned_of(tmp_path, caplog):
    source, old, out = tmp_path / "in.csv", tmp_path / "in.csv.1", tmp_path / "out.jsonl"
    source.write_text("time\n1\n")
    async with Live(source, out, follow=True, checkpoint=tmp_path / "state") as live:
        await live.until(lambda: len(lines(out)) == 1)
        source.rename(old)
        source.write_text("time\n3\n")
        await asyncio.sleep(0.1)
        append(old, "2\n")
        await live.until(lambda: lines(out)[-1]["time"] == 3)
        assert len(lines(out)) == 3
        append(old, "2.5\n")
        await live.until(lambda: "in.csv.1 has grown" in caplog.text)
    caplog.clear()
    append(source, "4\n")
    assert await read_until(4, source) == [1, 2, 3, 4]
    assert "in.csv.1 has grown" in caplog.text


@pytest.mark.parametrize("row", ["{0},{1}\n", "{1};{0}\n", "{1} {0}\n"])
@pytest.mark.slow
async def test_contents_without_a_header_are_read_with_the_last_one(row, tmp_path):
    source = tmp_path / "in.csv"
    source.write_text(row.format("time", "id") + row.format(1, "a"))
    await read_until(1, source, key="id")
    for time in (2, 4):
        rotate(source, "copy and truncate", time)
        append(source, row.format(time, "a"))
        await read_until(time, source, key="id")
        append(source, row.format(time + 1, "b"))
        assert await read_until(time + 1, source, key="id") == list(range(1, time + 2))


@pytest.mark.slow
async def test_a_rerun_between_the_rename_and_the_new_file_finishes_the_old_and_waits(tmp_path):
    source, out = tmp_path / "in.csv", tmp_path / "out.jsonl"
    with pytest.raises(sh.InputError, match="no such file"):
        sh.Pipeline(source, follow=True)
    source.write_text("time\n1\n")
    await read_until(1, source)
    append(source, "2\n")
    source.rename(tmp_path / "in.csv.1")
    async with Live(source, out, follow=True, checkpoint=tmp_path / "state") as live:
        await live.until(lambda: len(lines(out)) == 2)
        source.write_text("time\n3\n")
        await live.until(lambda: len(lines(out)) == 3)
    assert lines(out) == await records_of([1, 2, 3])


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("time,id\n", "{0},é\n", {"key": "id", "encoding": "utf-8"}),
        ("id;time\r\n", "a;2024-01-01 00:{1:02}:{2:02}\r\n", {}),
        ("gap\n", "1.5\n", {"time_format": "gaps"}),
        ("", '{{"time": {0}.5}}\n', {}),
        ("", "Jan  5 23:{1:02}:{2:02} host up\n", {}),
    ],
    ids=["csv", "dates", "gaps", "json", "log"],
)
@pytest.mark.slow
async def test_a_restart_reads_little_of_a_long_file(header, row, options, tmp_path, monkeypatch):
    monkeypatch.setattr(_followed_file, "_BOOKMARK_BYTES", 200)
    monkeypatch.setattr(_tail, "CHUNK_BYTES", 150)
    source, out, dead = tmp_path / "in", tmp_path / "out.jsonl", tmp_path / "dead.jsonl"
    rows = [row.format(n, *divmod(n, 60)) for n in range(1, 1001)]
    rows[500] = rows[995] = re.sub(r"[\d:]{2}\d|1\.5", "x", rows[500]).replace("23", "2x")
    source.write_bytes((header + "".join(rows[:990])).encode())
    await read_until(989, source, dead_letter=dead, **options)
    fed, feed = [], Parser.feed
    monkeypatch.setattr(Parser, "feed", lambda self, data: fed.extend(data) or feed(self, data))
    for first in (990, 997):
        append(source, "".join(rows[first : first + 7]))
        await read_until(min(first + 7, 1000) - 2, source, dead_letter=dead, **options)
    assert sum(map(len, fed)) < source.stat().st_size / 2

    async with Live(
        source, tmp_path / "calm", follow=True, dead_letter=tmp_path / "calm.dead", **options
    ) as live:
        await live.until(lambda: len(lines(tmp_path / "calm")) == 998)
    assert lines(out) == lines(tmp_path / "calm")
    assert lines(dead) == lines(tmp_path / "calm.dead")


async def test_a_file_that_has_changed_before_its_bookmark_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(_followed_file, "_BOOKMARK_BYTES", 10_000)
    monkeypatch.setattr(_tail, "CHUNK_BYTES", 10_000)
    source = tmp_path / "in.csv"
    source.write_text("time\n" + "".join(f"{n}.5\n" for n in range(20_000)))
    await read_until(20_000, source)
    source.write_text(source.read_text().replace("\n15000.5\n", "\n"))
    append(source, "30000\n")
    with pytest.raises(sh.InputError, match="another input"):
        await records_of(source, follow=True, checkpoint=tmp_path / "state")
