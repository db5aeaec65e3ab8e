"""A live feed's commits are copied in slices and written beside it, and are still of one moment."""

import asyncio
import errno
import itertools
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor
from streamhawkes.stream._driver import Driver
from streamhawkes.stream.store import Checkpoints, KeysCopy, Saved, _copy

from feeds import MODEL, PATIENCE, Live, lines
from support import MODELS


@pytest.fixture
def slow_copies(monkeypatch):
    """Each look at the clock takes 4 ms, so a slice has room for a few dozen keys."""
    clock = itertools.count(0, 0.004)
    monkeypatch.setattr(_copy, "time", SimpleNamespace(monotonic=lambda: next(clock)))


def rows_of(keys, first):
    return [{"time": first + n / 1000, "key": f"k{key}"} for n, key in enumerate(keys)]


def records_in(saved):
    return {key: record for piece in saved.keys for key, record in piece.records()}


@pytest.mark.parametrize("model", [MODEL, MODELS["weibull"]], ids=["rows", "objects"])
@pytest.mark.parametrize("changed_a_turn", [5, 2000])
def test_a_copy_in_slices_ends_as_one_of_its_last_moment(model, changed_a_turn, slow_copies):
    processor, rng = Processor(model, emit="seq"), np.random.default_rng(1)
    decoder = Decoder("feed", "message", key="key")
    list(processor.process(decoder.rows(rows_of(range(400), 0))))
    copy = KeysCopy(processor._stages, 0)
    for turn in itertools.count(1):
        if copy.go_on(in_slices=True):
            break
        keys = rng.integers(0, 420, changed_a_turn)
        list(processor.process(decoder.rows(rows_of(keys, 10 * turn))))
    assert 3 < turn < 40
    assert copy.records == records_in(processor._stages.snapshot({}, {}))


class Feed:
    def __init__(self):
        self.queue, self.sent = asyncio.Queue(), 0

    def send(self, keys, first):
        for row in rows_of(keys, first):
            self.queue.put_nowait(row)
            self.sent += 1

    async def __aiter__(self):
        while True:
            yield await self.queue.get()


async def test_each_commit_of_a_moving_fleet_is_its_state_then(tmp_path, monkeypatch, slow_copies):
    """Keys come, expire and return while they are copied."""
    feed, out, rng = Feed(), tmp_path / "out.jsonl", np.random.default_rng(2)
    wanted, found, slices = [], [], []
    changes_if_due, store = Driver._changes_if_due, Checkpoints.store

    async def noting_the_state(driver):
        if changes := await changes_if_due(driver):
            wanted.append(records_in(Saved.from_bytes(driver._lane.save({}, {}), "")))
        slices.append(driver._lane._copy is not None)
        return changes

    def reading_it_back(checkpoints, changes):
        store(checkpoints, changes)
        copied = Checkpoints(shutil.copytree(checkpoints.folder, tmp_path / str(len(found))))
        found.append(records_in(copied.load()))
        copied.close()

    monkeypatch.setattr(Driver, "_changes_if_due", noting_the_state)
    monkeypatch.setattr(Checkpoints, "store", reading_it_back)
    monkeypatch.setattr("streamhawkes.stream._lane._LONGEST_PAUSE", 0.0)
    options = {"key": "key", "emit": "seq", "idle": 25.0, "checkpoint_interval": 0.01}
    async with Live(aiter(feed), out, checkpoint=tmp_path / "state", **options) as live:
        for turn in itertools.count():
            feed.send(rng.permutation(500)[: 300 if turn % 4 == 0 else 10], 5.0 * turn)
            await live.until(lambda: live.pipeline.figures.records == feed.sent)
            if len(wanted) > 3 and turn > 12:
                break
    assert sum(slices) > len(wanted)
    assert found[: len(wanted)] == wanted
    assert any(before.keys() - after.keys() for before, after in itertools.pairwise(wanted))


async def test_records_come_while_a_commit_is_written_and_the_end_waits(tmp_path, monkeypatch):
    feed, out, store = Feed(), tmp_path / "out.jsonl", Checkpoints.store
    begun, let_go = threading.Event(), threading.Event()

    def held(*args):
        begun.set()
        assert let_go.wait(PATIENCE)
        store(*args)

    monkeypatch.setattr(Checkpoints, "store", held)
    options = {"key": "key", "checkpoint": tmp_path / "state"}
    async with Live(aiter(feed), out, **options) as live:
        feed.send([0], 0.0)
        await live.until(begun.is_set)
        for turn in range(1, 6):
            feed.send([0], turn)
            await live.until(lambda: len(lines(out)) == feed.sent)
        assert not live.pipeline.figures.checkpoints
        asyncio.get_running_loop().call_later(0.1, let_go.set)
    await sh.Pipeline(iter(rows_of([0], 9.0)), MODEL, **options).run(out)
    assert [record["seq"] for record in lines(out)] == [1, 2, 3, 4, 5, 6, 7]


async def test_a_commit_that_fails_stops_a_feed_that_has_fallen_silent(tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Checkpoints, "store", no_room)
    (feed := Feed()).send([0], 0.0)
    pipeline = sh.Pipeline(aiter(feed), MODEL, checkpoint=tmp_path, checkpoint_interval=0.05)
    with pytest.raises(OSError, match="No space"):
        await asyncio.wait_for(pipeline.run(tmp_path / "out.jsonl"), PATIENCE)
