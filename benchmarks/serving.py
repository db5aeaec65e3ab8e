"""What clients of `serve` cost a live feed of 100,000 simulated keys.

Two pipelines hold the same keys, and one of them serves. They take turns at a trickle of events.
The clients are in another process, and all traffic is on loopback. The page needs Chromium on the
PATH. An argument gives another number of keys.
"""

import asyncio
import multiprocessing
import shutil
import socket
import sys
import time
from collections import defaultdict
from contextlib import AsyncExitStack, aclosing
from datetime import UTC, datetime

import aiohttp
import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.io import Decoder

from harness import hawkes, table, verdict

KEYS = int(sys.argv[1]) if sys.argv[1:] else 100_000
EVENTS_A_SECOND, REQUESTS_A_SECOND, GREEDY_CONNECTIONS = 200, 50, 32
ROUNDS, SECONDS = 2, 5
USUAL = f"a page and {REQUESTS_A_SECOND} requests a second"
GREEDY = f"{GREEDY_CONNECTIONS} that never pause"
RUNS = {
    "frozen": {},
    "learning, with incidents": {"learn": "online", "false_alarms": "1/30d"},
}
CHROMIUM_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


class Feed:
    """A source that has a history of all keys, and then the events that it is given."""

    def __init__(self, **options):
        self._decoder, self._queue = Decoder("feed", "event", key="key"), asyncio.Queue()
        self._random = np.random.default_rng(0)
        model = hawkes(0.001, [0.3, 0.2], [0.02, 0.2])
        self.batches_made = sh.Pipeline(self, model, horizon="1min", **options).batches()

    async def batches(self):
        while True:
            yield self._decoder.rows(await self._queue.get())

    async def give(self, rows):
        self._queue.put_nowait(rows)
        left = len(rows)
        while left:
            left -= len((await anext(self.batches_made)).frame)

    async def fill(self):
        stamps = np.linspace(time.time() - 1800, time.time(), 3 * KEYS) * 1e6
        keys = [f"sensor-{k}" for _ in range(3) for k in self._random.permutation(KEYS)]
        times = pl.Series(stamps.astype(np.int64)).cast(pl.Datetime("us"))
        await self.give(pl.DataFrame({"time": times, "key": keys}))

    async def delays(self, seconds):
        """From the moment at which each event is handed over to that at which its record is."""
        delays, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            key = self._random.integers(KEYS)
            await asyncio.sleep(self._random.exponential(1 / EVENTS_A_SECOND))
            began = time.perf_counter()
            await self.give([{"time": datetime.now(UTC), "key": f"sensor-{key}"}])
            delays.append(time.perf_counter() - began)
        return delays


def paths():
    """Of ten requests, eight are for a key, one is a search, and one is a sorted page."""
    for number, key in enumerate(np.random.default_rng(1).integers(KEYS, size=10**6)):
        lists = [f"keys?search={key % 1000}&limit=20", "keys?sort=deviation&limit=20"]
        yield f"api/{lists[number % 10] if number % 10 < 2 else f'keys/sensor-{key}'}"


async def ask(url, is_greedy, seconds, pipe):
    from playwright.async_api import async_playwright

    waits, each = [], paths()
    async with AsyncExitStack() as stack:
        session = await stack.enter_async_context(aiohttp.ClientSession(url))

        async def get():
            began = time.perf_counter()
            async with session.get("/" + next(each)) as answer:
                await answer.read()
            waits.append(time.perf_counter() - began if answer.ok else np.inf)

        async def flood():
            while time.monotonic() < end:
                await get()

        if not is_greedy:
            chromium = (await stack.enter_async_context(async_playwright())).chromium
            browser = await chromium.launch(
                executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS
            )
            await (page := await browser.new_page()).goto(url)
            await page.wait_for_selector("tbody tr")
        pipe.send("ready")
        end = (start := time.monotonic()) + seconds
        async with asyncio.TaskGroup() as group:
            for _ in range(GREEDY_CONNECTIONS if is_greedy else 0):
                group.create_task(flood())
            for number in range(0 if is_greedy else int(seconds * REQUESTS_A_SECOND)):
                await asyncio.sleep(start + number / REQUESTS_A_SECOND - time.monotonic())
                group.create_task(get())
    pipe.send(waits)


def clients(*arguments):
    asyncio.run(ask(*arguments))


async def with_clients(feed, url, *, is_greedy):
    """The feed's delays, and those of the clients' answers; infinite for a refusal."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=clients, args=(url, is_greedy, SECONDS, theirs))
    process.start()
    theirs.close()
    await asyncio.to_thread(ours.recv)
    delays = await feed.delays(SECONDS)
    waits = await asyncio.to_thread(ours.recv)
    process.join()
    return delays, waits


async def measure(name, options):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    plain, served = Feed(**options), Feed(serve=port, **options)
    url, delays, waits = f"http://127.0.0.1:{port}", defaultdict(list), defaultdict(list)
    async with aclosing(plain.batches_made), aclosing(served.batches_made):
        for feed in (plain, served):
            await feed.fill()
            await feed.delays(1)
        for _ in range(ROUNDS):
            delays["no server"] += await plain.delays(SECONDS)
            delays["no client"] += await served.delays(SECONDS)
            for load, is_greedy in ((USUAL, False), (GREEDY, True)):
                of_feed, of_clients = await with_clients(served, url, is_greedy=is_greedy)
                delays[load] += of_feed
                waits[load] += of_clients
    for load, each in delays.items():
        median, ratio = np.median(each), np.median(each) / np.median(delays["no server"])
        answers = ""
        if of_clients := waits[load]:
            refused, wait = np.isinf(of_clients).sum(), np.median(of_clients)
            answers = f"{refused} of {len(of_clients):,} refused; median {wait * 1e3:.1f} ms"
        yield [
            name, load, f"{median * 1e3:.2f} ms", f"{np.quantile(each, 0.99) * 1e3:.1f} ms",
            f"{ratio:.2f}x", verdict(ratio <= 2) if load == USUAL else "", answers,
        ]  # fmt: skip


async def main():
    rows = [row for name, options in RUNS.items() async for row in measure(name, options)]
    header = ["run", "clients", "median delay", "99th percentile", "ratio", "at most 2x", "answers"]
    table(f"A live feed of {KEYS:,} keys", header, rows)


if __name__ == "__main__":
    asyncio.run(main())
