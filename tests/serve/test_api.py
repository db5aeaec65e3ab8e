"""The API's lists, its errors, its document, and who may ask."""

import asyncio
import logging
import socket
import time
from urllib.parse import quote

import jsonschema
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.serve import Access, Address, Refusal, _limits, _server
from streamhawkes.stream.serving import _listing

from brokers import free_port
from feeds import MODEL, keyed
from incidents import DAY, RARELY, STEADY, feed, poisson, without
from served import TOKEN, Served

ODD_KEYS = ["<img src=x>", "a/b", "100%", "%2F", "a b+c", "?x=1#y", "{é}\n", "..", "Ünï"]


@pytest.fixture(autouse=True)
def fresh_lists(monkeypatch):
    monkeypatch.setattr(_listing, "_FRESH_SECONDS", 0)
    monkeypatch.setattr(_listing, "_FRESH_TIMES", 0)


def names(answer):
    return [row["key"] for row in answer["keys"]]


async def test_keys_are_searched_sorted_and_paged(monkeypatch):
    monkeypatch.setattr(_listing, "_NAMES_A_PIECE", 4)
    events = [(100.0 * k + n, f"Pump-{k}") for k in range(10) for n in range(1 + k % 3)]
    async with Served(idle=5000.0) as served:
        assert served.get("/api/keys") == {"total": 0, "keys": []}
        await served.give([*events, (1000.0, "valve.1")])
        page = served.get("/api/keys?search=pUMP&limit=3&offset=8")
        assert (page["total"], names(page)) == (10, ["Pump-8", "Pump-9"])
        assert names(served.get("/api/keys?search=.")) == ["valve.1"]
        assert names(served.get("/api/keys?order=desc&limit=1")) == ["valve.1"]
        busiest = served.get("/api/keys?sort=seq&limit=4")
        assert names(busiest) == ["Pump-2", "Pump-5", "Pump-8", "Pump-1"]
        assert [row["seq"] for row in busiest["keys"]] == [3, 3, 3, 2]
        (quietest,) = served.get("/api/keys?sort=last_event&order=asc&limit=1")["keys"]
        assert (quietest["key"], quietest["last_event"]) == ("Pump-0", 0)
        await served.give([(float(time), "valve.1") for time in range(1010, 5851, 10)])
        assert names(served.get("/api/keys")) == ["Pump-9", "valve.1"]
        await served.give([(5851.0, "new")])
        assert names(served.get("/api/keys")) == ["Pump-9", "new", "valve.1"]
        assert served.get("/api/keys/Pump-0", 404)["error"] == "there is no key 'Pump-0'"


async def test_any_text_is_a_key():
    async with Served() as served:
        await served.give([(1.0, key) for key in ODD_KEYS])
        assert names(served.get("/api/keys")) == sorted(ODD_KEYS)
        for key in ODD_KEYS:
            assert served.get(f"/api/key?key={quote(key, safe='')}")["key"] == key
            assert served.get(f"/api/keys/{quote(key, safe='')}")["key"] == key
            assert key in names(served.get(f"/api/keys?search={quote(key.upper(), safe='')}"))


async def test_a_stream_without_keys_has_an_address_and_a_gauge():
    async with Served(key=None, gauges="") as served:
        assert served.get("/api/status")["state"] == "waiting"
        await served.give([{"time": 1.0}, {"time": 2.0}])
        assert served.get("/api/key")["forecast"]["seq"] == 2
        assert names(served.get("/api/keys")) == [None]
        assert {sample.labels["key"] for sample in served.samples("streamhawkes_forecast")} == {""}
        status = served.get("/api/status")
    assert (status["state"], status["events"], status["open_incidents"]) == ("running", 2, None)


async def test_incidents_are_those_of_the_sink_and_every_answer_fits_the_document():
    steady = {f"k{k}": poisson(k, 200, 0, 9) for k in range(6)}
    steady["k0"] = [steady["k0"], poisson(10, 2000, 3, 3.1)]
    steady["k1"], steady["k2"] = without(steady["k1"], 8.5, 9), without(steady["k2"], 8, 9)
    async with Served(STEADY, false_alarms=RARELY, horizon=DAY / 24) as served:
        await served.give(feed(**steady).to_dicts())
        document, listed = served.get("/api/openapi.json"), served.get("/api/incidents")
        for path, described in document["paths"].items():
            for query, status in (("key=k0", 200), ("history=1", 200), ("", 200), ("no=1", 400)):
                parameters = [one["name"] for one in described["get"]["parameters"]]
                if (query.partition("=")[0] in [*parameters, "no"]) if parameters else not query:
                    response = described["get"]["responses"]["200" if status == 200 else "default"]
                    schema = response["content"]["application/json"]["schema"]
                    answer = served.get(f"{path.format(key='k0')}?{query}", status)
                    jsonschema.validate(answer, document | schema)
        assert served.get("/api/incidents?status=closed")["incidents"] == listed["incidents"][2:]
        assert (
            served.get("/api/incidents?offset=1&limit=1")["incidents"] == listed["incidents"][1:2]
        )
        assert served.get("/api/keys/k0")["incidents"] == listed["incidents"][2:]
        assert served.get("/api/status")["open_incidents"] == 2
        furthest = served.get("/api/keys?sort=deviation&limit=2")["keys"]
        lines = {line["id"]: line for line in served.pipeline.open_incidents().to_dicts()}
    story = [(one["key"], one["reason"]) for one in listed["incidents"]]
    assert story == [("k2", None), ("k1", None), ("k0", "recovered")]
    kinds = [(one["key"], one["kind"]) for one in listed["incidents"][:2]]
    assert [(row["key"], row["incident"]) for row in furthest] == kinds
    for incident in listed["incidents"][:2]:
        line = lines[incident["id"]]
        assert incident["kind"] == line["kind"]
        assert incident["began"] == line["began"].strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        assert incident["rarity"] == pytest.approx(line["rarity"], rel=0.01)


async def test_errors_are_json_with_the_right_status():
    async with Served() as served:
        assert "sort: input should be 'key'" in served.get("/api/keys?sort=size", 400)["error"]
        assert "limit" in served.get("/api/keys?limit=501", 400)["error"]
        assert "choose from search" in served.get("/api/keys?serach=a", 400)["error"]
        assert served.get("/api/keys/none", 404)["status"] == 404
        assert "openapi.json" in served.get("/api/nothing", 404)["error"]
        assert "`false_alarms`" in served.get("/api/incidents", 404)["error"]
        assert served.get("/api/keys", 405, "DELETE")["status"] == 405
        assert served.fetch("/health")[::2] == (200, b"OK")


class Partitions:
    """One worker's share of a source that has four."""

    def __init__(self, keys):
        self._keys, self.is_fed = keys, False

    def batches(self):
        raise TypeError

    async def drive_partitions(self, run):
        await run.prepare()
        run.partitions, run.healthy = 4, True
        for partition, keys in self._keys.items():
            lane, rows = run.open(partition), [{"time": 1.0 + partition, "key": k} for k in keys]
            async for records in lane.feed(Decoder("log", "row", key="key").rows(rows), 0.0):
                yield records
        self.is_fed = True
        while not run.stopping:
            await asyncio.sleep(0.01)


async def test_a_worker_says_which_partitions_and_keys_it_has():
    source = Partitions({2: ["b", "both"], 0: ["a", "c", "both"]})
    async with Served(source=source, key=None) as served:
        await served.until(lambda: source.is_fed)
        status, keys = served.get("/api/status"), served.get("/api/keys")["keys"]
        first, second = served.get("/api/keys/both"), served.get("/api/keys/both?partition=2")
        refusal = served.get("/api/keys/d", 404)["error"]
    assert status["partitions"] == [{"partition": 0, "keys": 3}, {"partition": 2, "keys": 2}]
    homes = [(row["key"], row["partition"]) for row in keys]
    assert homes == [("a", 0), ("b", 2), ("both", 0), ("both", 2), ("c", 0)]
    assert (first["partition"], first["also_in"], first["last_event"]) == (0, [2], 1)
    assert (second["partition"], second["also_in"], second["last_event"]) == (2, [0], 3)
    assert "of the 4 partitions it has 0, 2, so ask the other workers" in refusal


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.7", "feeds.example"])
def test_any_interface_but_loopback_needs_a_token(host):
    """Nothing is bound: an `Access` only decides."""
    address = Address.of(f"{host}:8080", "serve")
    with pytest.raises(sh.InputError, match="set `serve_token`"):
        Access(address, None)
    with pytest.raises(sh.InputError, match="16 to 512") as refusal:
        Access(address, "hunter2")
    assert "hunter2" not in str(refusal.value)
    access = Access(address, TOKEN)
    assert TOKEN not in repr(access)
    access.check_token(f"bearer {TOKEN}")
    for header in ("", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}", "Bearer é\udc80"):
        with pytest.raises(Refusal):
            access.check_token(header)


async def test_without_a_token_only_a_name_of_loopback_is_answered():
    async with Served() as served:
        for host in ("localhost", "LOCALHOST:9000", "127.0.0.1:1", "[::1]:8080"):
            served.get("/api/status", Host=host)
        for host in ("example.org", "localhost.example.org", "127.0.0.1.example.org:80", "", "["):
            for path in ("/", "/api/status", "/metrics"):
                served.get(path, 403, Host=host)


async def test_a_token_guards_all_data_and_is_never_logged(caplog, tmp_path):
    caplog.set_level(logging.DEBUG)
    async with Served(serve_token=TOKEN, checkpoint=tmp_path) as served:
        await served.give([(1.0, "a")])
        for path in ("/api/status", "/api/keys", "/api/keys/a", "/api/openapi.json", "/metrics"):
            served.get(path, 401)
            served.get(path, 401, Authorization=f"Bearer {TOKEN}x")
            assert served.fetch(path, Authorization=f"Bearer {TOKEN}", Host="proxy")[0] == 200
        assert served.fetch("/")[0] == served.fetch("/health")[0] == 200
        with socket.create_connection(("127.0.0.1", served.port)) as client:
            client.sendall(f"GET / HTTP/1.1\r\nAuthorization Bearer {TOKEN}\r\n\r\n".encode())
            assert b" 400 " in client.recv(100)
    assert f"http://127.0.0.1:{served.port}/" in caplog.text
    assert TOKEN not in caplog.text
    assert not any(TOKEN.encode() in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())


async def test_the_metrics_may_have_an_open_port_of_their_own():
    with pytest.raises(sh.InputError, match="has /metrics too"):
        sh.Pipeline([1.0], MODEL, serve=9100, metrics="127.0.0.1:9100")
    async with Served(serve_token=TOKEN, metrics=(port := free_port())) as served:
        await served.give([(1.0, "secret")])
        served.port = port
        for path in ("/metrics", "/", "/api/keys"):
            status, _, body = served.fetch(path, Host="prometheus")
            assert (status, b"streamhawkes_keys 1" in body, b"secret" in body) == (200, True, False)


async def test_idle_clients_hold_up_neither_the_feed_nor_a_health_check(monkeypatch):
    monkeypatch.setattr(_server, "_MOST_CONNECTIONS", 4)
    async with Served() as served:
        clients = []
        for _ in range(8):
            clients.append(socket.create_connection(("127.0.0.1", served.port), timeout=60))
            clients[-1].sendall(b"GET /api/keys HTTP/1.1\r\nHost: local")
            assert served.fetch("/health")[0] == 200
        await served.give([(1.0, "a")])
        assert clients[0].recv(1) == b""
    for client in clients:
        client.close()


async def test_a_greedy_client_gets_a_share_of_the_time_and_a_bounded_queue(monkeypatch):
    monkeypatch.setattr(_limits, "_BURST_SECONDS", 0)
    monkeypatch.setattr(_limits, "_MOST_WAITING", 5)
    worker, began = _limits.Worker("test", share=0.1), time.monotonic()
    asked = [worker.ask(lambda: time.sleep(0.01), time.monotonic) for _ in range(7)]
    answers = await asyncio.gather(*asked, return_exceptions=True)
    worker.close()
    assert [answer and answer.status for answer in answers] == [None] * 5 + [429] * 2
    assert time.monotonic() - began >= 0.4


async def test_a_restart_keeps_the_history_and_a_run_may_begin_to_serve(tmp_path):
    events, options = keyed(2, 200).rows(), {"checkpoint": tmp_path, "horizon": 5.0}
    async with Served(serve=None, **options) as unserved:
        await unserved.give(events[:200])
    async with Served(**options) as served:
        assert served.get("/api/keys/k0")["history"]["start"] == []
        assert [row["deviation"] for row in served.get("/api/keys")["keys"]] == [None, None]
        await served.give(events[200:])
        before = served.get("/api/keys/k0")["history"]
    async with Served(**options) as served:
        after = served.get("/api/keys/k0")["history"]
    assert len(before["start"]) > 5
    assert (after["start"], after["count"]) == (before["start"], before["count"])
