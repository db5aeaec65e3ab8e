"""The Prometheus endpoint."""

import asyncio
import http.client
import socket
import time

import exchange_calendars as calendars
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import streamhawkes as sh
from streamhawkes.stream import WatchedPipeline
from streamhawkes.stream.serving import _metrics
from streamhawkes.stream.serving._metrics import Collector, clocks_of

from brokers import free_port
from feeds import MODEL, Live, records_of
from support import first_events


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path)
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


async def test_the_figures_are_those_of_the_run(tmp_path, caplog):
    caplog.set_level("INFO")
    port, now = free_port(), int(time.time())

    async def feed():
        yield [now - 104, now - 103, now - 103, "oops", now - 105, now - 100]
        await asyncio.Event().wait()

    async with Live(feed(), tmp_path / "out", metrics=port, emit="seq") as live:
        await live.until(lambda: live.pipeline.figures.records == 3)
        families = text_string_to_metric_families(get(port, "/metrics")[1])
        assert get(port, "/health") == (200, "OK")
    found = {
        (sample.name.removeprefix("streamhawkes_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    expected = {
        ("events_total",): 3,
        ("merged_events_total",): 1,
        ("dead_letters_total", "late"): 1,
        ("dead_letters_total", "malformed"): 1,
        ("refits_total",): 0,
        ("healthy",): 1,
        ("keys",): 1,
        ("latency_seconds_count",): 3,
        ("scored_events_total",): 2,
        ("log_score_count",): 2,
        ("log_score_sum",): pytest.approx(sh.log_likelihood(MODEL, [0, 1, 4])),
    }
    assert {name: found[name] for name in expected} == expected
    assert 100 <= found["lag_seconds",] <= time.time() - now + 100
    assert f"http://127.0.0.1:{port}/metrics" in caplog.text
    with pytest.raises(ConnectionRefusedError):
        get(port, "/metrics")


async def test_only_the_stalest_keys_have_a_series_and_the_stale_ones_are_counted(tmp_path):
    port, steady = free_port(), np.arange(400.0)
    times = {f'"{k}"\n': steady for k in range(25)} | {"right": first_events(MODEL, 2000, seed=0)}

    async def feed():
        yield [{"time": time, "key": key} for key in times for time in times[key].tolist()]
        await asyncio.Event().wait()

    async with Live(feed(), tmp_path / "out", metrics=port, emit="seq", key="key") as live:
        await live.until(lambda: live.pipeline.figures.records == 12_000)
        families = text_string_to_metric_families(get(port, "/metrics")[1])
        assert figure(port, "stale_keys") == 25
    (stalest,) = [family.samples for family in families if family.name == "streamhawkes_staleness"]
    assert len({sample.labels["key"] for sample in stalest} & times.keys() - {"right"}) == 20
    assert len(stalest) == 20


def figure(port, name):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    samples = {sample.name: sample.value for family in families for sample in family.samples}
    return samples[f"streamhawkes_{name}"]


async def test_health_fails_while_the_sink_is_blocked(monkeypatch):
    monkeypatch.setattr(_metrics, "_BLOCKED_SECONDS", 0.05)
    port, writing, unblocked = free_port(), asyncio.Event(), asyncio.Event()

    class Sink:
        async def write(self, records):
            writing.set()
            await unblocked.wait()

        async def close(self):
            pass

    async def feed():
        yield 1.0
        await asyncio.Event().wait()

    async with Live(feed(), Sink(), metrics=port) as live:
        await writing.wait()
        await asyncio.sleep(0.06)
        blocked = get(port, "/health")[0], figure(port, "sink_blocked_seconds") > 0.05
        unblocked.set()
        await live.until(lambda: live.pipeline.figures.records)
        assert (blocked, get(port, "/health")[0]) == ((503, True), 200)


class Feed:
    """A live pipeline with metrics, whose events a test gives a few at a time."""

    def __init__(self, tmp_path):
        self.port, self._queue = free_port(), asyncio.Queue()
        self.live = Live(self._events(), tmp_path / "out", metrics=self.port)

    async def _events(self):
        while True:
            yield await self._queue.get()

    async def give(self, *times, held=0):
        run = self.live.pipeline.figures
        count = run.records + len(times) - held
        self._queue.put_nowait(list(times))
        await self.live.until(lambda: run.records == count and not run.first.busy)


async def test_the_log_score_has_counters_that_never_fall(tmp_path):
    feed, times, readings = Feed(tmp_path), [], [(0, 0)]
    async with feed.live:
        for more in ([0, 9], [9 + k / 100 for k in range(1, 30)], [50]):
            await feed.give(*more)
            readings.append(
                [figure(feed.port, f"log_score_{n}_total") for n in ("gains", "losses")]
            )
            times += more
            assert readings[-1][0] - readings[-1][1] == pytest.approx(
                sh.log_likelihood(MODEL, times)
            )
    assert (np.diff(readings, axis=0) > 0).tolist() == [[0, 1], [1, 0], [0, 1]]
    assert np.diff(readings, axis=0).min() == 0


async def test_neither_silence_nor_a_wrong_clock_shows_as_lag(tmp_path):
    feed, now = Feed(tmp_path), time.time()
    async with feed.live:
        await feed.give(now - 31, now - 30, now + 1e8, held=1)
        run, lag = feed.live.pipeline.figures, figure(feed.port, "lag_seconds")
        assert 30 <= lag <= time.time() - now + 30
        assert figure(feed.port, "clock_ahead_seconds") == 0
        assert clocks_of(run, run.first.fed_at + 10) == pytest.approx((lag, 0, 10))
        assert clocks_of(run, run.first.fed_at + 3600) == pytest.approx((0, 0, 3600))
        run.backlog = 5
        assert clocks_of(run, run.first.fed_at + 3600) == pytest.approx((lag + 3600, 0, 3600))
        await feed.give(*(now + 400 + k for k in range(30)))
        assert figure(feed.port, "lag_seconds") == 0
        assert 429 - (time.time() - now) <= figure(feed.port, "clock_ahead_seconds") <= 429


async def test_a_port_that_is_taken_or_is_no_port_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address in (taken.getsockname()[1], "many", 99_999):
            with pytest.raises(sh.InputError, match=r"`metrics`|^metrics is"):
                await records_of([1.0], metrics=address)


@pytest.mark.slow
def test_the_end_of_a_calendar_is_a_metric():
    run = WatchedPipeline([1.0], calendar="XSHG", metrics=0).figures
    (gauge,) = (metric for metric in Collector(run).collect() if "calendar_end" in metric.name)
    last = calendars.get_calendar("XSHG").bound_max()
    assert gauge.samples[0].value == last.timestamp() + 86_400
