import asyncio
import json
import threading
from contextlib import aclosing

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

from support import MODELS

MODEL = MODELS["hawkes"]
PATIENCE = 120


class Counter:
    """An endless source of one event a batch."""

    def __init__(self):
        self.read, self.closed = 0, False

    async def batches(self):
        try:
            while True:
                self.read += 1
                times = np.array([float(self.read)])
                yield EventBatch(
                    times=times, written=pl.Series(times), places=times, position=self.read
                )
        finally:
            self.closed = True


class Gate:
    """A sink that takes nothing until it is opened."""

    def __init__(self):
        self.open, self.waiting = asyncio.Event(), asyncio.Event()
        self.positions, self.closed = [], False

    async def write(self, records):
        self.waiting.set()
        await self.open.wait()
        self.positions.append(records.position)

    async def close(self):
        self.closed = True


@pytest.mark.parametrize("source", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("sink", ["csv", "jsonl", "parquet"])
async def test_every_file_form_streams_to_every_other(source, sink, tmp_path):
    times = sh.simulate(MODEL, 100, seed=1)
    names = {"csv": "csv", "jsonl": "ndjson", "parquet": "parquet"}
    getattr(pl.DataFrame({"time": times}), f"write_{names[source]}")(tmp_path / f"in.{source}")
    totals = await sh.Pipeline(tmp_path / f"in.{source}", MODEL).run(tmp_path / f"out.{sink}")
    frame = getattr(pl, f"read_{names[sink]}")(tmp_path / f"out.{sink}")
    assert totals.records == len(times)
    np.testing.assert_allclose(frame["intensity"], sh.track(MODEL).update_many(times).intensity)


async def test_a_lone_event_on_a_quiet_feed_comes_out_at_once():
    feed = asyncio.Queue()

    async def events():
        while True:
            yield await feed.get()

    async with aclosing(aiter(sh.Pipeline(events(), MODEL, key="id"))) as records:
        for seq, time in enumerate(["2024-01-02T09:30:00Z", "2024-01-02T09:30:00.5Z"], 1):
            feed.put_nowait({"time": time, "id": "a"})
            record = await asyncio.wait_for(anext(records), PATIENCE)
            assert (record["key"], record["seq"], record["time"]) == ("a", seq, time)


async def test_a_slow_sink_holds_the_source_back_and_a_stop_loses_nothing():
    source, sink = Counter(), Gate()
    pipeline = sh.Pipeline(source, MODEL, queue_size=2)
    running = asyncio.create_task(pipeline.run(sink))
    await sink.waiting.wait()
    await asyncio.sleep(0.3)
    assert source.read <= 5
    pipeline.stop()
    sink.open.set()
    await asyncio.wait_for(running, PATIENCE)
    assert sink.positions == list(range(1, source.read + 1))
    assert source.closed
    assert sink.closed
    assert pipeline.state().events == source.read


async def test_cancelling_closes_both_ends_and_leaves_no_task():
    source, sink = Counter(), Gate()
    running = asyncio.create_task(sh.Pipeline(source, MODEL).run(sink))
    await sink.waiting.wait()
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert source.closed
    assert sink.closed
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_the_loop_runs_on_while_a_batch_is_processed(monkeypatch):
    loop, process = asyncio.get_running_loop(), Processor.process

    def needs_the_loop(self, batch):
        answered = threading.Event()
        loop.call_soon_threadsafe(answered.set)
        assert answered.wait(10)
        return process(self, batch)

    monkeypatch.setattr(Processor, "process", needs_the_loop)
    assert [record["seq"] async for record in sh.Pipeline([1.0, 2.0], MODEL)] == [1, 2]


async def test_an_error_comes_after_the_records_before_it(tmp_path):
    with pytest.raises(sh.InputError, match="earlier than the last event"):
        await sh.Pipeline([1.0, 2.0, 1.5, 3.0], MODEL).run(tmp_path / "out.jsonl")
    lines = (tmp_path / "out.jsonl").read_text().splitlines()
    assert [json.loads(line)["time"] for line in lines] == [1, 2]


async def test_the_feeds_own_error_reaches_the_reader():
    async def events():
        yield 1.0
        raise ConnectionResetError("the feed went away")

    records = aiter(sh.Pipeline(events(), MODEL))
    assert (await anext(records))["seq"] == 1
    with pytest.raises(ConnectionResetError, match="went away"):
        await anext(records)


async def test_a_feed_with_no_events_still_writes_the_columns(tmp_path):
    await sh.Pipeline([], MODEL, emit="intensity").run(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "key,seq,time,intensity\n"


@pytest.mark.parametrize(
    ("output", "other"),
    [("sink", "source"), ("incidents", "source"), ("dead_letter", "source"), ("incidents", "sink")],
)
async def test_no_output_overwrites_the_input_or_another_output(output, other, tmp_path):
    files = {"source": tmp_path / "in.csv", "sink": tmp_path / "out.csv"}
    files["source"].write_text(text := "time\n1\n2\n")
    files[output] = f"{tmp_path}/./{files[other].name}"
    sink = files.pop("sink")
    with pytest.raises(sh.InputError, match=f"`{output}` is the same file as `{other}`"):
        await sh.Pipeline(model=MODEL, **files).run(sink)
    assert files["source"].read_text() == text
