"""From a simulated feed with planted floods to a pager, through outages, kills and restarts."""

import asyncio
import json
import re
import subprocess
from contextlib import contextmanager
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream.serving import _metrics

from brokers import free_port
from feeds import Live, lines, until
from receivers import Alertmanager, Receiver, get
from support import ROOT, command
from topics import eventually, on, worker

OPTIONS = {"key": "id", "count": "n", "false_alarms": "1/1000d", "checkpoint_interval": 0.05}
CALM, FLOODED, OVER = 14 * 24, 14 * 24 + 3, 15 * 24
RULES = ROOT / "examples" / "alerting_rules.yml"


def hours(first, last, keys="a", flooded="a"):
    """Hourly counts of each key, which are ten times as high in the flood's hours."""
    rows = []
    for hour in range(first, last):
        counts = np.random.default_rng(hour).poisson(200, len(keys)).tolist()
        time = (datetime(2024, 1, 1) + timedelta(hours=hour)).isoformat()
        for key, count in zip(keys, counts, strict=True):
            factor = 10 if key in flooded and CALM <= hour < FLOODED else 1
            rows.append({"time": time, "id": key, "n": count * factor})
    return rows


def append(path, rows):
    with path.open("a") as file:
        file.writelines(json.dumps(row) + "\n" for row in rows)


@contextmanager
def killed_at_the_end(folder, pager, *flags):
    """A command that follows feed.jsonl."""
    words = ["run", "feed.jsonl", "--follow", "--to", "records.jsonl", "--checkpoint", "state"]
    for name, value in OPTIONS.items():
        words += [f"--{name.replace('_', '-')}", value]
    with (folder / "log").open("a") as log:
        process = subprocess.Popen(
            command(*words, "--incidents", pager, *flags), cwd=folder, stderr=log
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def samples(port, name):
    families = text_string_to_metric_families(get(f"127.0.0.1:{port}/metrics") or "")
    found = [sample for family in families for sample in family.samples]
    return {tuple(s.labels.values()): s.value for s in found if s.name == f"streamhawkes_{name}"}


async def incidents_of(rows, folder):
    await sh.Pipeline(rows, incidents=folder / "incidents.jsonl", **OPTIONS).run(None)
    return lines(folder / "incidents.jsonl")


async def test_a_pager_gets_the_fleets_incident_once_and_a_rerun_sends_nothing(tmp_path):
    append(feed := tmp_path / "feed.jsonl", hours(0, OVER, "abcdefgh", "abcdefgh"))
    async with Receiver() as receiver:
        for _ in range(2):
            options = {"incidents": f"http://{receiver.host}", "checkpoint": tmp_path / "state"}
            await sh.Pipeline(feed, **options, **OPTIONS).run(None)
    written = await incidents_of(feed, tmp_path)
    assert len(written) == 18
    assert receiver.taken == [line for line in written if line["key"] is None]
    assert [line["status"] for line in receiver.taken] == ["open", "closed"]


@pytest.mark.slow
async def test_incidents_outlast_a_receiver_that_hangs_and_a_kill(tmp_path):
    append(tmp_path / "feed.jsonl", hours(0, OVER))
    async with Receiver(status=None) as receiver:
        url, port = f"http://me:SECRET@{receiver.host}/SECRET", free_port()
        with killed_at_the_end(tmp_path, url, "--metrics", port):
            await until(lambda: samples(port, "undelivered_incidents") == {(): 2})
            await until(lambda: len(lines(tmp_path / "records.jsonl")) == OVER)
            commits = samples(port, "checkpoints_total")[()]
            await until(lambda: samples(port, "checkpoints_total")[()] > commits + 1)
        receiver.requests.clear()
    kept = [*(tmp_path / "state").iterdir(), tmp_path / "log"]
    assert not any(b"SECRET" in path.read_bytes() for path in kept)
    async with Receiver() as receiver:
        with killed_at_the_end(tmp_path, f"http://{receiver.host}"):
            await until(lambda: len(receiver.taken) == 2)
    assert receiver.taken == await incidents_of(hours(0, OVER), tmp_path)


@pytest.mark.slow
@on("tansu", "apache")
async def test_each_partitions_outbox_outlasts_a_kill_of_its_worker(topics, tmp_path):
    """The second worker reads no event, so what it sends was stored."""
    rows, port = hours(0, OVER, "abc", "abc"), free_port()
    await topics.fill(pl.DataFrame(rows))
    # A group of its own for each run spares the wait for a dead member. They share the states.
    url = f"{topics.source}?state_topic={topics.name}-state&group={topics.name}-"
    async with Receiver(status=503) as receiver:
        options = OPTIONS | {"incidents": f"http://{receiver.host}"}
        process = worker(f"{url}1", topics.sink, None, metrics=port, **options)
        try:
            await until(lambda: samples(port, "undelivered_incidents") == {(): 6})

            async def is_committed():
                return sum(filter(None, await topics.offsets(f"{topics.name}-1", 3))) >= len(rows)

            await eventually(is_committed)
        finally:
            process.kill()
            process.join()
        receiver.status = 200
        async with Live(f"{url}2", topics.sink, None, **options) as live:
            await live.until(lambda: len(receiver.taken) >= 6)
    assert live.pipeline.figures.records == 0
    assert sorted(receiver.taken, key=str) == sorted(await incidents_of(rows, tmp_path), key=str)


async def test_a_partition_that_is_given_up_takes_its_alerts_along():
    class TwoPartitions:
        def batches(self):
            raise TypeError

        async def drive_partitions(self, run):
            for number, key in enumerate("ab"):
                rows = hours(0, FLOODED, key, key)
                lane, batch = run.open(number), Decoder("", "", key="id", mark="n").rows(rows)
                async for records in lane.feed(batch, 0.0):
                    yield records
                async for records in lane.wait(0.0):
                    yield records
                await lane.commit(store)
            await run.drop(0)
            assert await keys_sent() == {"b"}
            await run.drop(1)
            await run.open(0).resume(states[0], "the state", "")
            assert await keys_sent() == {"a"}

    async def store(state):
        states.append(state)

    async def keys_sent():
        await asyncio.sleep(0.2)  # A post may be under way.
        receiver.taken.clear()
        await until(lambda: len(receiver.taken) >= 4)
        return {alert["labels"]["key"] for post in receiver.taken for alert in post}

    states = []
    async with Receiver() as receiver:
        url = f"alertmanager://{receiver.host}?resend=0.1"
        await sh.Pipeline(TwoPartitions(), incidents=url, **OPTIONS).run(None)


@pytest.mark.parametrize(
    ("keys", "counted", "named"),
    [
        ("abc", {"key": 3}, [("a", "surge"), ("b", "surge")]),
        ("abcdefgh", {"fleet": 1, "part": 8}, [("", "surge")]),
    ],
)
async def test_the_metrics_count_all_open_incidents_and_name_a_few(
    keys, counted, named, tmp_path, monkeypatch
):
    monkeypatch.setattr(_metrics, "_NAMED_INCIDENTS", 2)
    append(feed := tmp_path / "feed.jsonl", hours(0, FLOODED, keys, keys))
    port, found = free_port(), tmp_path / "incidents.jsonl"
    async with Live(
        feed, None, None, follow=True, metrics=port, incidents=found, **OPTIONS
    ) as live:
        await live.until(lambda: len(lines(found)) == sum(counted.values()))
        series = samples(port, "open_incidents")
        assert sorted(samples(port, "incident_open")) == named
    assert len(series) == 9
    assert {scope: count for (_, scope), count in series.items() if count} == counted


@pytest.mark.prometheus
async def test_an_alert_fires_and_resolves_across_a_kill_of_each_side(tmp_path):
    append(feed := tmp_path / "feed.jsonl", hours(0, FLOODED))

    def notified(status):
        return [a for post in pager.taken for a in post["alerts"] if a["status"] == status]

    async with Receiver() as pager:
        alertmanager = Alertmanager(tmp_path, pager)
        url = f"alertmanager://{alertmanager.host}?team=ops&resend=5"
        with killed_at_the_end(tmp_path, url):
            async with alertmanager:
                await until(lambda: notified("firing"))
                (first,) = alertmanager.firing()
            async with alertmanager:  # It has forgotten the alert.
                await until(alertmanager.firing)
        async with alertmanager:
            assert alertmanager.firing() == []
            with killed_at_the_end(tmp_path, url):
                pager.taken.clear()
                await until(lambda: notified("firing"))
                (again,) = alertmanager.firing()
                append(feed, hours(FLOODED, OVER))
                await until(lambda: notified("resolved"))
                assert alertmanager.firing() == []
    (resolved,) = notified("resolved")
    assert first["labels"] == again["labels"] == resolved["labels"]
    assert first["labels"].items() >= {"key": "a", "kind": "surge", "team": "ops"}.items()
    assert first["startsAt"] == again["startsAt"]
    assert resolved["annotations"]["reason"] == "recovered"


def promtool(*words, **options):
    done = subprocess.run(["promtool", *map(str, words)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.prometheus
async def test_promtool_accepts_the_metrics_and_the_rules_name_only_those(tmp_path):
    gaps = np.r_[np.random.default_rng(0).exponential(900, 2000), np.ones(300)]
    rows = [{"time": 1.7e9 + time, "id": 'a "b"\\\n'} for time in np.cumsum(gaps).round(3).tolist()]
    append(feed := tmp_path / "feed.jsonl", rows)
    options = {"key": "id", "follow": True, "incidents": tmp_path / "incidents.jsonl"}
    async with Live(feed, None, None, metrics=(port := free_port()), **options) as live:
        await live.until(lambda: samples(port, "incident_open") and samples(port, "staleness"))
        text = get(f"127.0.0.1:{port}/metrics")
    promtool("check", "metrics", input=text)
    for name in re.findall(r"streamhawkes_\w+", RULES.read_text()):
        assert re.search(rf"^{name}[ {{]", text, re.MULTILINE), name


@pytest.mark.prometheus
def test_promtool_accepts_the_rules_and_they_page_for_an_open_incident(tmp_path):
    promtool("check", "rules", RULES)
    series = {"series": 'streamhawkes_incident_open{job="j",kind="drop"}', "values": "1 1 stale"}
    alert = {
        "exp_labels": {"job": "j", "kind": "drop", "severity": "page"},
        "exp_annotations": {"summary": "drop in the whole feed"},
    }
    checks = [
        {"eval_time": time, "alertname": "StreamhawkesIncident", "exp_alerts": alerts}
        for time, alerts in (("1m", [alert]), ("3m", []))
    ]
    test = {"interval": "1m", "input_series": [series], "alert_rule_test": checks}
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yml")
