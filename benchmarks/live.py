"""`Pipeline` on a live feed: a lone event's delay, the cost of a trickle, and a first start."""

import asyncio
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import aclosing

import numpy as np

import streamhawkes as sh

from harness import hawkes, verdict

MODEL = hawkes(1.0, [0.3, 0.2], [2.0, 20.0])
RENEWAL = sh.Model(immigration=sh.Renewal(law="weibull", shape=0.7, scale=1.0), kernel=MODEL.kernel)
LEARNERS = {"frozen": "off", "learning online": "online"}


def events(count, keys):
    """Simulated events of so many keys, as mappings in time order."""
    each = [sh.simulate(MODEL, count, seed=key)[:count] for key in range(keys)]
    pairs = sorted((time, f"k{key}") for key, times in enumerate(each) for time in times.tolist())
    return [{"time": time, "key": key} for time, key in pairs[:count]]


async def delays_and_hops(learn, count=250, rate=50):
    """The median seconds from a queue to the record, and to a thread and back. They take turns."""
    queue, delays, hops = asyncio.Queue(), [], []

    async def feed():
        while True:
            yield await queue.get()

    async with aclosing(aiter(sh.Pipeline(feed(), MODEL, key="key", learn=learn))) as records:
        for number, event in enumerate(events(count, 5)):
            await asyncio.sleep(1 / rate)
            began = time.perf_counter()
            queue.put_nowait(event)
            await anext(records)
            delays.append(time.perf_counter() - began)
            if number % 2:
                await asyncio.sleep(1 / rate)
                began = time.perf_counter()
                await asyncio.to_thread(int)
                hops.append(time.perf_counter() - began)
    return statistics.median(delays), statistics.median(hops)


async def paced(model, given, rate, learn):
    """Each record's delay, and the cores in use, on a feed that starts when it is first read."""
    due, delays, marks = [], [], []

    async def feed():
        marks.append((began := time.perf_counter(), time.process_time()))
        for number, event in enumerate(given):
            due.append(began + number / rate)
            await asyncio.sleep(due[-1] - time.perf_counter())
            yield event

    async for _ in sh.Pipeline(feed(), model, key="key", learn=learn):
        delays.append(time.perf_counter() - due[len(delays)])
    assert len(delays) == len(given)
    began, spent = marks[0]
    return delays, (time.process_time() - spent) / (time.perf_counter() - began)


def lone_event():
    rows = []
    for name, learn in LEARNERS.items():
        delay, hop = asyncio.run(delays_and_hops(learn))
        rows.append(
            [f"a lone event through `Pipeline`, {name}", f"{delay * 1e6:,.0f} us",
             f"to a thread and back: {hop * 1e6:,.0f} us", f"{delay / hop:.1f}x the time",
             "at most 3x", verdict(delay <= 3 * hop), ""]
        )  # fmt: skip
    return rows


async def feed_alone(count, rate):
    """The cores that it takes just to wake at that rate."""
    began, spent = time.perf_counter(), time.process_time()
    for number in range(count):
        await asyncio.sleep(began + number / rate - time.perf_counter())
    return (time.process_time() - spent) / (time.perf_counter() - began)


def trickle():
    """The target is held against the whole process, with the feed's own waking."""
    rows, alone = [], asyncio.run(feed_alone(1000, 500))
    for name, learn in LEARNERS.items():
        cores = asyncio.run(paced(MODEL, events(2500, 5), 500, learn))[1]
        rows.append(
            [f"a live feed of 500 events a second, {name}", f"{cores / 500 * 1e6:,.0f} us an event",
             f"the feed alone: {alone / 500 * 1e6:,.0f} us", f"{cores:.2f} of a core",
             "at most 0.2", verdict(cores <= 0.2), f"{cores:.1f}"]
        )  # fmt: skip
    return rows


def empty_cache():
    """It compiles a family and its learner, so it takes a minute."""
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, __file__], env=os.environ | {"NUMBA_CACHE_DIR": cache},
            capture_output=True, text=True, check=True,
        )  # fmt: skip
    slowest, start = map(float, done.stdout.split())
    return [
        ["the slowest record with an empty cache (renewal, learning online)", f"{slowest:.3f} s",
         f"before the first read: {start:.0f} s", "", "at most 0.25 s", verdict(slowest <= 0.25),
         ""]
    ]  # fmt: skip


JOBS = [lone_event, trickle, empty_cache]

if __name__ == "__main__":
    # No simulator may compile anything first, and each key has to learn from several blocks.
    times = np.cumsum(np.random.default_rng(1).weibull(0.7, 2500)).tolist()
    feed, rate = [{"time": at, "key": f"k{n % 2}"} for n, at in enumerate(times)], 250
    began = time.perf_counter()
    delays, _ = asyncio.run(paced(RENEWAL, feed, rate, "online"))
    print(max(delays), time.perf_counter() - began - len(feed) / rate)
