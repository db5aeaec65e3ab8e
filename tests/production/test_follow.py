"""Following a file that grows and is rotated."""

import os
import shutil

import pytest

import streamhawkes as sh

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
