"""Simulated feeds and small tools for the tests of running in production."""

import asyncio
import json
import time

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.stream import WatchedPipeline

from support import MODELS, first_events

MODEL = MODELS["hawkes"]
PATIENCE = 120


def keyed(keys, each, seed=0):
    """Events of several keys, in time order."""
    times = [first_events(MODEL, each, seed + k) for k in range(keys)]
    names = np.repeat([f"k{k}" for k in range(keys)], [len(part) for part in times])
    return pl.DataFrame({"time": np.concatenate(times), "id": names}).sort("time")


def lines(path):
    """The whole JSON lines of a file that may still be growing, or not be there yet."""
    return list(map(json.loads, path.read_bytes().split(b"\n")[:-1])) if path.exists() else []


async def records_of(source, model=MODEL, **options):
    return [record async for record in sh.Pipeline(source, model, **options)]


async def until(condition, *tasks):
    """Wait until the condition holds. It fails at once if one of the tasks has ended."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        for task in tasks:
            assert not task.done(), task.result()
        assert time.monotonic() < deadline
        await asyncio.sleep(0.02)


class Live:
    """A pipeline that runs during a block, and is stopped cleanly at its end."""

    def __init__(self, source, sink, model=MODEL, **options):
        self.pipeline, self._sink = WatchedPipeline(source, model, **options), sink

    async def __aenter__(self):
        self.task = asyncio.create_task(self.pipeline.run(self._sink))
        return self

    async def __aexit__(self, error, *_):
        if error:
            self.task.cancel()
            await asyncio.wait([self.task])
        else:
            self.pipeline.stop()
            await asyncio.wait_for(self.task, PATIENCE)

    def until(self, condition):
        return until(condition, self.task)
