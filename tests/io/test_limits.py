"""Input that would take long, or much memory, is refused at a stated limit."""

import bz2
import gzip
import lzma

import polars as pl
import pytest

from streamhawkes import InputError
from streamhawkes.io import open_source, read_events


async def sift(path):
    """The times and the dead letters of a file."""
    source = open_source(path)
    source.reading.tolerant = True
    batches = [batch async for batch in source.batches()]
    letters = [letter.place for batch in batches for letter in batch.dead_letters]
    return [time for batch in batches for time in batch.times], letters


@pytest.mark.slow
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("head", [b"time\n1\n", b'{"time":1}\n'])
def test_a_gigabyte_of_line_ends_is_refused(saved, pack, head):
    with pytest.raises(InputError, match="200 times its size"):
        read_events(saved(pack(head) + pack(b"\n" * 2**20) * 1024))


@pytest.mark.slow
def test_parquet_that_is_nearly_all_repetition_is_refused(tmp_path):
    frame = pl.LazyFrame().select(time=pl.repeat(1, 2**24 + 1, dtype=pl.Int8))
    frame.sink_parquet(tmp_path / "events", row_group_size=2**24)
    with pytest.raises(InputError, match="200 times its size"):
        read_events(tmp_path / "events")


async def test_blank_lines_and_comments_keep_their_line_numbers(saved):
    assert await sift(saved("time,k\n1,a\n" + "\n,\n# c\n" * 1000 + "x\n2,a\n")) == ([1, 2], [3003])


@pytest.mark.slow
@pytest.mark.parametrize(("head", "limit"), [("time\n1\n", "100,000"), ("time\n", "10,000")])
async def test_a_file_of_unusable_rows_is_refused(saved, head, limit):
    with pytest.raises(InputError, match=f"more than {limit} rows on end"):
        await sift(saved(head + "x\n" * 200_000))


@pytest.mark.slow
async def test_lines_that_each_close_and_open_a_quote_are_set_aside(saved):
    times, letters = await sift(saved("time,k\n1,a\n" + 'x","b\n' * 20_000 + "2,a\n"))
    assert (times, len(letters)) == ([1, 2], 20_000)


def test_a_line_of_too_many_columns_is_refused(saved):
    with pytest.raises(InputError, match=r"line 1: .*16,384 columns"):
        read_events(saved("1," * 400_000 + "\n"))
