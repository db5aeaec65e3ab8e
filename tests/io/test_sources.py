"""Sources deliver at once, in bounded batches, and stop without losing what they have taken."""

import asyncio
import io
import itertools
import os
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from streamhawkes._base._errors import InputError
from streamhawkes.io import EventBatch, _plugins, _sorting, open_source

SECOND = 10**9
EPOCH = 1704067200


async def soon(batches):
    return await asyncio.wait_for(anext(batches, None), 20)


@pytest.fixture
def stdin(monkeypatch):
    """The writing end of a pipe that is standard input."""
    reading, writing = os.pipe()
    with open(reading) as source, open(writing, "wb", 0) as feed:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", source)
        yield feed


@pytest.mark.parametrize("kept", [10**6, 10])
async def test_a_file_comes_in_bounded_batches_with_true_lines(saved, drain, monkeypatch, kept):
    monkeypatch.setattr(_sorting, "_IN_MEMORY", kept)
    batches = await drain(saved("time\n\n" + "".join(f"{i}\n" for i in range(70_000))))
    whole = EventBatch.concat(batches)
    assert max(map(len, batches)) == 65_536
    assert np.array_equal(whole.times, np.arange(70_000))
    assert np.array_equal(whole.places, np.arange(70_000) + 3)


async def test_a_file_is_sorted_only_if_some_key_is_out_of_order(saved, drain):
    path = saved("time,k\n5,a\n6,a\n1,b\n5,b\n")
    assert (await drain(path, key="k"))[0].places.tolist() == [2, 3, 4, 5]
    assert (await drain(path))[0].places.tolist() == [4, 2, 5, 3]


async def test_disorder_is_seen_across_batches(saved, drain):
    path = saved("time,k\n9,a\n" + "1,b\n" * 70_000 + "8,a\n")
    assert EventBatch.concat(await drain(path, key="k")).times[-2:].tolist() == [8, 9]


async def test_the_events_before_a_bad_one_come_first(saved):
    batches = open_source(saved("time\n1\n2\nx\n3\n")).batches()
    assert (await soon(batches)).times.tolist() == [1, 2]
    with pytest.raises(InputError, match='line 4: "x"'):
        await soon(batches)


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("1700000000123456789", 1700000000123456789),
        ("1700000000.1234567", 1700000000.1234567),
        ("1700000000.123456789", Decimal("1700000000.123456789")),
        ("1e-3", 0.001),
        ("2024-01-02 03:04+01:00", "2024-01-02 03:04+01:00"),
    ],
)
async def test_times_are_given_back_as_written(saved, drain, text, written):
    value = (await drain(saved(text)))[0].written[0]
    assert (value, type(value)) == (written, type(written))


async def test_parquet_datetimes_stay_datetimes(tmp_path, drain):
    times = pl.Series("at", [datetime(2024, 1, 1, 1)])
    times.to_frame().with_columns(k=7).write_parquet(path := tmp_path / "events.parquet")
    (batch,) = await drain(path, key="k", time_zone="Europe/Berlin")
    assert (batch.times[0], batch.keys[0], batch.written[0]) == (EPOCH * SECOND, "7", times[0])
    assert batch.where(0).endswith("events.parquet row 1")


@pytest.mark.parametrize("line", [b"7\n", b"7\r", b"time,x\n7,a\n", b'{"time":7}\n'])
async def test_a_lone_first_line_comes_out_at_once(stdin, line):
    batches = open_source("-").batches()
    stdin.write(line)
    assert (await soon(batches)).times.tolist() == [7]
    await batches.aclose()
    assert os.get_blocking(sys.stdin.fileno())


async def test_a_stop_leaves_a_partial_line_unread(stdin):
    source = open_source("-")
    batches = source.batches()
    stdin.write(b"10\n2")
    assert (await soon(batches)).times.tolist() == [10]
    source.stop()
    assert await soon(batches) is None


async def test_a_named_pipe_waits_for_its_writer(tmp_path, drain):
    os.mkfifo(path := tmp_path / "pipe")
    reader = asyncio.create_task(drain(path))
    await asyncio.to_thread(path.write_text, "2\n1")
    assert EventBatch.concat(await reader).times.tolist() == [2, 1]


async def test_parquet_is_recognised_on_standard_input(monkeypatch, drain):
    pl.DataFrame({"time": [1.5]}).write_parquet(data := io.BytesIO())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data.getvalue())))
    assert (await drain("-"))[0].times.tolist() == [1.5]


def test_a_process_that_cancels_a_quiet_source_exits_cleanly():
    code = """
import asyncio, contextlib, streamhawkes.io as io
async def main():
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(anext(io.open_source("-").batches()), 0.1)
asyncio.run(main())
"""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        assert (process.wait(60), process.stderr.read()) == (0, b"")


async def test_items_of_every_sort_share_one_clock(drain):
    items = [
        datetime(2024, 1, 1),
        datetime(2024, 1, 1, 0, 0, 1, tzinfo=UTC),
        np.datetime64("2024-01-01T00:00:02"),
        "2024-01-01T01:00:03+01:00",
        {"time": "2024-01-01 00:00:04"},
        np.array(["2024-01-01T00:00:05"], "datetime64[s]"),
        [],
        ["2024-01-01T00:00:06"],
    ]
    times = np.concatenate([batch.times for batch in await drain(items)])
    assert times.tolist() == [(EPOCH + i) * SECOND for i in range(7)]


async def test_numbers_and_arrays_keep_their_own_unit(drain):
    batch = EventBatch.concat(await drain([1, 1.5, np.array([2, 3]), [4.0], np.float32(5)]))
    assert (batch.times.tolist(), batch.where(5)) == ([1, 1.5, 2, 3, 4, 5], "feed event 6")
    assert sum(map(len, await drain(np.arange(200_000.0)))) == 200_000


async def test_a_mapping_may_be_reused_by_its_producer(drain):
    async def feed():
        item = {}
        for i in range(3):
            item.update(ts=EPOCH + i, meta={"id": i})
            yield item

    batch = EventBatch.concat(await drain(feed(), key="meta.id"))
    assert batch.keys.to_list() == ["0", "1", "2"]
    assert batch.written.to_list() == [EPOCH, EPOCH + 1, EPOCH + 2]


@pytest.mark.parametrize("bad", [float("nan"), None, "soon", True, {"x": 1}, [[1]], datetime.max])
async def test_a_bad_item_is_refused_by_its_number(drain, bad):
    with pytest.raises(InputError, match="feed event 2"):
        await drain([1.0, bad])


async def test_a_lone_item_comes_out_at_once_and_closing_ends_the_feed():
    closed = asyncio.Event()

    async def feed():
        try:
            yield 1.5
            await asyncio.Event().wait()
        finally:
            closed.set()

    batches = open_source(feed()).batches()
    assert (await soon(batches)).times.tolist() == [1.5]
    await batches.aclose()
    assert closed.is_set()


@pytest.mark.parametrize("asynchronous", [True, False])
async def test_an_endless_feed_is_bounded_and_a_stop_loses_nothing(asynchronous):
    counter = itertools.count(0.0)

    async def feed():
        for time in counter:
            yield time

    source = open_source(feed() if asynchronous else counter)
    sizes = []
    async for batch in source.batches():
        sizes.append(len(batch))
        await asyncio.sleep(0.05)
        source.stop()
    assert sum(sizes) == next(counter) <= 2 * 65_536
    assert max(sizes) > 100


async def test_the_error_of_a_feed_follows_its_items():
    async def feed():
        yield 1.0
        raise ConnectionError("lost")

    batches = open_source(feed()).batches()
    assert len(await soon(batches)) == 1
    with pytest.raises(ConnectionError):
        await soon(batches)


def test_a_scheme_is_looked_up_among_the_entry_points(monkeypatch):
    point = SimpleNamespace(name="mock", load=lambda: lambda url, **options: (url, options))
    monkeypatch.setattr(_plugins, "entry_points", lambda group: [point])
    assert open_source("mock://topic", key="k") == ("mock://topic", {"key": "k"})
    with pytest.raises(InputError, match=r"no source is installed for other://.*mock://"):
        open_source("other://topic")
