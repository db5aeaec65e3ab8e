"""A lone event takes a shorter way than a batch, to the same record."""

import asyncio
import pickle
import threading
import time
from contextlib import aclosing
from dataclasses import replace

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.io import RecordBatch
from streamhawkes.stream import Processor, _lane

from feeds import MODEL, keyed, records_of
from support import MODELS, hawkes, typed

MARKED = hawkes(0.5, [0.5], [2]).model_copy(
    update={"impact": sh.Impact(form="power", coefficient=1, marks=[1, 2, 5])}
)
TYPED = typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3])
EVENTS = [
    event | {"side": "ab"[n % 3 % 2], "size": 1 + n % 4}
    for n, event in enumerate(keyed(3, 40).to_dicts())
]
EVENTS[60:60] = [EVENTS[59], EVENTS[3], EVENTS[59] | {"size": -1, "side": "c", "id": "new"}]


async def one_by_one(events, model, between=None, **options):
    """The records of a feed that gives each event once the one before has been dealt with."""

    async def feed():
        for number, event in enumerate(events):
            yield event
            while (
                totals := pipeline.totals
            ).events + totals.merged + totals.dead_letters <= number:
                await asyncio.sleep(0.001)
            if between:
                between(pipeline, number)

    pipeline = sh.Pipeline(feed(), model, key="id", **options)
    return [record async for record in pipeline]


@pytest.fixture
def threads(monkeypatch):
    """For each batch of real events, whether it was processed on the event loop."""
    seen, process, here = [], Processor.process, threading.get_ident()

    def noting(self, batch):
        if isinstance(self, _lane.ThreadedLane):
            seen.append(threading.get_ident() == here)
        return process(self, batch)

    monkeypatch.setattr(Processor, "process", noting)
    return seen


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"emit": "default,count_q90,expected_rows", "alert_rate": 0.2, "horizon": [1, 5]}),
        (MODEL, {"learn": "online", "mark": "size", "keep": "side,time"}),
        (None, {"emit": "time,intensity,model_version,seq"}),
        (MODELS["weibull"], {"idle": 6.0}),
        (TYPED, {"type": "side"}),
        ({"k0": MARKED, "k1": MODEL, "new": MARKED}, {"mark": "size"}),
    ],
    ids=["fields", "kept", "no model", "renewal", "typed", "fleet"],
)
@pytest.mark.slow
async def test_lone_events_get_the_records_of_a_batch(model, options, threads, monkeypatch):
    monkeypatch.setattr(_lane, "_LONGEST_ON_LOOP", np.inf)
    alone = await one_by_one(EVENTS, model, **options)
    assert sum(threads) > 30
    together = await records_of(iter([EVENTS]), model, key="id", **options)
    assert len(alone) > 70
    assert repr(alone) == repr(together)


async def test_versions_go_on_after_a_rollout(monkeypatch):
    def roll_out(pipeline, number):
        if number == 40:
            pipeline.deploy(hawkes(0.3, [0.2], [1.0]))

    monkeypatch.setattr(_lane, "_LONGEST_ON_LOOP", np.inf)
    quick = await one_by_one(EVENTS, MODEL, roll_out)
    monkeypatch.setattr(_lane, "_FIRST_TRIALS", len(EVENTS))
    assert quick == await one_by_one(EVENTS, MODEL, roll_out)
    assert quick[-1]["model_version"] == 2


async def test_work_that_has_been_slow_goes_back_to_a_thread(threads, monkeypatch):
    clock = iter([0.0] * 2 * 30 + [0.0, 1.0] + [1.0] * 2 * 100)
    monkeypatch.setattr(time, "thread_time", lambda: next(clock))
    await one_by_one([{"time": float(n), "id": "a"} for n in range(50)], MODEL)
    assert threads == [False] * 17 + [True] * 15 + [False] * 18


async def test_records_whose_frames_wait_are_like_any_others():
    async with aclosing(sh.Pipeline([1.0, 2.0], MODEL, emit="residual").batches()) as batches:
        records = await anext(batches)
    copies = pickle.loads(pickle.dumps(records)), replace(records, position=7)
    for twin in copies:
        assert isinstance(twin, RecordBatch)
        assert twin.frame.equals(records.frame)
        assert twin.identity.columns == ["key", "seq", "time"]
