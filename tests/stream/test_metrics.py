"""The Prometheus endpoint."""

import asyncio
import http.client
import socket
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

import streamhawkes as sh

from brokers import free_port
from feeds import MODEL, Live, records_of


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
        (own.name.removeprefix("streamhawkes_"), *own.labels.values()): own.value
        for family in families
        for own in family.samples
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
        ("log_score_count",): 2,
        ("log_score_sum",): pytest.approx(sh.log_likelihood(MODEL, [0, 1, 4])),
    }
    assert {name: found[name] for name in expected} == expected
    assert 100 <= found["lag_seconds",] <= time.time() - now + 100
    assert f"http://127.0.0.1:{port}/metrics" in caplog.text
    with pytest.raises(ConnectionRefusedError):
        get(port, "/metrics")


async def test_a_port_that_is_taken_or_is_no_port_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address in (taken.getsockname()[1], "many", 99_999):
            with pytest.raises(sh.InputError, match=r"`metrics`|^metrics is"):
                await records_of([1.0], metrics=address)
