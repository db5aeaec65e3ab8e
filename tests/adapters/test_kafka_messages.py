"""Keys of any kind, and a schema registry's framing, with a registry that is served on loopback."""

import asyncio
import base64
import io
import json
import os
import struct
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest
from streamhawkes.adapters.kafka import KafkaSink, KafkaSource

import streamhawkes as sh

from brokers import tool
from feeds import MODEL, PATIENCE, Live, keyed, lines, records_of
from topics import assert_complete, has, on, values

SIDE = {"type": "enum", "name": "Side", "symbols": ["buy", "sell"]}
AT = {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}}
TRADE = {"type": "record", "name": "Trade", "fields": [AT, {"name": "side", "type": "Side"}]}
LATER = {"type": "record", "name": "Trade", "fields": [{"name": "size", "type": "double"}, AT]}


class Registry(BaseHTTPRequestHandler):
    """The part of the registry's interface that clients use. The server has the schemas."""

    def do_GET(self):
        known = {f"/schemas/ids/{k}": schema for k, schema in enumerate(self.server.schemas)}
        known["/subjects/side/versions/1"] = {"schema": json.dumps(SIDE)}
        if self.path in known:
            self.answer(200, known[self.path])
        else:
            self.answer(404, {"error_code": 40403 if self.path.startswith("/schemas") else 404})

    def do_POST(self):
        self.server.schemas.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.server.subjects.append(self.path)
        self.answer(200, {"id": len(self.server.schemas) - 1})

    def answer(self, status, body):
        allowed = self.headers["Authorization"] == f"Basic {base64.b64encode(b'me:pw').decode()}"
        self.send_response(503 if self.server.down else status if allowed else 401)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *args):
        pass


@pytest.fixture
def registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), Registry) as server:
        references = [{"name": "Side", "subject": "side", "version": 1}]
        server.down, server.subjects = False, []
        server.schemas = [
            {"schema": json.dumps(TRADE), "references": references},
            {"schema": json.dumps(LATER), "schemaType": "AVRO"},
            {"schema": "{}", "schemaType": "JSON"},
            {"schema": "message Trade {}", "schemaType": "PROTOBUF"},
            {"schema": '"string"'},
        ]
        server.config = {
            "schema.registry.url": f"http://127.0.0.1:{server.server_port}",
            "schema.registry.basic.auth.user.info": "me:pw",
        }
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def framed(number, body):
    return struct.pack(">bi", 0, number) + body


def avro(number, schema, record):
    fastavro.parse_schema(SIDE, named := {})
    fastavro.schemaless_writer(buffer := io.BytesIO(), fastavro.parse_schema(schema, named), record)
    return framed(number, buffer.getvalue())


async def refusal(source):
    with pytest.raises(sh.InputError) as caught:
        await asyncio.wait_for(records_of(source), PATIENCE)
    return str(caught.value)


@on("noida", "apache")
@pytest.mark.slow
async def test_framed_avro_and_json_are_read_through_an_outage(topics, registry, tmp_path):
    times = [datetime(2024, 1, 2, tzinfo=UTC) + timedelta(seconds=k / 2) for k in range(4)]
    texts = [time.isoformat(timespec="microseconds") for time in times]
    good = [
        avro(0, TRADE, {"at": times[0], "side": "buy"}),
        avro(1, LATER, {"at": times[1], "size": float("nan")}),
        framed(2, json.dumps({"at": texts[2]}).encode()),
        json.dumps({"at": texts[3]}).encode(),
    ]
    bad = [good[0][:-3], good[0] + b"more", framed(3, b"\x08"), framed(99, b"")]
    await topics.send(*({"value": value, "key": avro(4, "string", "A")} for value in bad + good))
    url, options = f"{topics.source}?key_format=registry", {"time": "at", "key": "kafka.key"}
    out, dead, registry.down = tmp_path / "out.jsonl", tmp_path / "dead.jsonl", True
    async with Live(
        KafkaSource(url, config=registry.config, **options), out, dead_letter=dead
    ) as live:
        await live.until(lambda: live.pipeline.figures.incidents["interruptions"])
        registry.down = False
        await live.until(lambda: len(lines(out)) == 4)
    assert lines(out) == await records_of([{"time": text, "id": "A"} for text in texts], key="id")
    assert [letter["place"] for letter in lines(dead)] == [0, 1, 2, 3]
    assert "PROTOBUF" in lines(dead)[2]["problem"]
    assert "no schema 99" in lines(dead)[3]["problem"]

    async with Live(topics.source, os.devnull, time="at") as live:
        await live.until(lambda: live.pipeline.totals.records == 2)
    assert "needs the setting schema.registry.url" in live.pipeline.figures.first_letter.problem
    address = registry.config["schema.registry.url"]
    for name, value, problem in (
        ("basic.auth.user.info", "me:secret", "answers 401"),
        ("url", f"{address}/elsewhere", "answers 404"),
    ):
        config = registry.config | {f"schema.registry.{name}": value}
        assert problem in (said := await refusal(KafkaSource(topics.source, config=config)))
        assert "secret" not in said


@on("noida", "apache")
@pytest.mark.parametrize("form", ["avro", "json-schema"])
@pytest.mark.slow
async def test_records_are_written_under_a_registered_schema(topics, registry, form):
    await topics.fill(frame := keyed(3, 20))
    sink = KafkaSink(f"{topics.sink}?value_format={form}", config=registry.config)
    async with topics.reading() as messages, Live(topics.source, sink, key="id") as live:
        await live.until(lambda: len(messages) == len(frame))
    assert set(registry.subjects) == {f"/subjects/{topics.output}-value/versions"}
    for message in messages:
        schema, body = registry.schemas[int.from_bytes(message.value[:5])], message.value[5:]
        if form == "avro":
            record = fastavro.schemaless_reader(io.BytesIO(body), json.loads(schema["schema"]))
            body = json.dumps(record).encode()
        else:
            assert list(json.loads(schema["schema"])["properties"]) == list(json.loads(body))
        message.value = body
    await assert_complete(messages, frame)
    with pytest.raises(sh.InputError, match="needs a schema registry"):
        KafkaSink(f"{topics.sink}?value_format={form}")


@on("noida", "apache")
@pytest.mark.parametrize(
    ("form", "keys"),
    [
        ("text", {b"\xff": r"\xff", b"\xfe": r"\xfe", rb"\xff": r"\x5c786666", b"\xc3\xa9": "é"}),
        ("hex", {b"\x00\xff": "00ff", b"A": "41"}),
        (
            "int",
            {struct.pack(">i", -200): "-200", struct.pack(">q", 2**40): str(2**40), b"abc": None},
        ),
    ],
)
@pytest.mark.slow
async def test_different_keys_stay_different(topics, form, keys, tmp_path):
    await topics.send(*({"value": b"1", "key": key} for key in keys))
    url, out = f"{topics.source}?group={topics.name}&key_format=", tmp_path / "out.jsonl"
    async with Live(url + form, out, key="kafka.key") as live:
        await live.until(lambda: len(lines(out)) + live.pipeline.totals.dead_letters == len(keys))
    assert [record["key"] for record in lines(out)] == list(filter(None, keys.values()))
    other = KafkaSource(url + ("int" if form == "hex" else "hex"), key="kafka.key")
    assert f"was made with key_format={form}" in await refusal(other)


@on("apache")
async def test_a_key_goes_to_the_partition_that_the_java_producer_chooses(topics):
    keys = ["A", "BRK.B", "Zürich", "東京", "a" * 33, *map(str, range(40))]
    await topics.create(partitions=7)
    words = ["--bootstrap-server", topics.servers, "--topic", topics.input]
    given = "".join(f"{key}\t1\n" for key in keys)
    producer = "org.apache.kafka.tools.ConsoleProducer"
    await asyncio.to_thread(
        tool, producer, *words, "--reader-property", "parse.key=true", given=given
    )
    live = Live(topics.source, topics.sink, MODEL, key="kafka.key")
    async with topics.reading(partitions=7) as messages, live:
        await live.until(has(messages, len(keys)))
    placed = {message.key: message.partition for message in await topics.read(topics.input)}
    assert {message.key: message.partition for message in messages} == placed
    assert sorted(record["key"] for record in values(messages)) == sorted(keys)
    assert len(set(placed.values())) == 7
