"""Keys of any kind, and a schema registry's framing, with a registry that is served on loopback."""

import asyncio
import base64
import io
import json
import os
import struct
import threading
import uuid
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import fastavro
import pytest
from streamhawkes.adapters.kafka import KafkaSink, KafkaSource

import streamhawkes as sh
from streamhawkes.model import Clock

from brokers import tool
from feeds import MODEL, PATIENCE, Live, keyed, lines, records_of
from topics import assert_complete, has, on, values

SIDE = {"type": "enum", "name": "Side", "symbols": ["buy", "sell"]}
AT = {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}}
TRADE = {"type": "record", "name": "Trade", "fields": [AT, {"name": "side", "type": "Side"}]}
LATER = {"type": "record", "name": "Trade", "fields": [{"name": "size", "type": "double"}, AT]}
GUID = uuid.UUID("00000000-0000-4000-8000-00000000000a")
START = datetime(2024, 1, 2, tzinfo=UTC)


def is_backward_compatible(before, after):
    """Confluent's rule for closed JSON schemas: a field may come, but not go or change type."""
    old, new = (json.loads(version["schema"]).get("properties", {}) for version in (before, after))
    return all(new.get(name) == kind for name, kind in old.items())


class Registry(BaseHTTPRequestHandler):
    """The part of the registry's interface that clients use. The server has the schemas."""

    def do_GET(self):
        path, _, query = unquote(self.path).partition("?")
        known = {f"/schemas/ids/{k}": schema for k, schema in enumerate(self.server.schemas)}
        known["/subjects/side/versions/1"] = {"schema": json.dumps(SIDE)}
        known[f"/schemas/guids/{GUID}"] = self.server.schemas[0]
        known |= {f"{name}/latest": versions[-1] for name, versions in self.server.subjects.items()}
        # Another context has its own ids and subjects. It is searched only for a subject.
        known["/subjects/:.desk:desk-side/versions/1"] = {"schema": json.dumps(SIDE)}
        if query.startswith("subject=") and query.endswith("-in-value"):
            known["/schemas/ids/500"] = {
                "schema": json.dumps(TRADE),
                "subject": f":.desk:{query.removeprefix('subject=')}",
                "references": [{"name": "Side", "subject": "desk-side", "version": 1}],
            }
        if path in known:
            self.answer(200, known[path])
        else:
            self.answer(404, {"error_code": 40403 if path.startswith("/schemas") else 404})

    def do_POST(self):
        given = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        versions = self.server.subjects.setdefault(self.path, [])
        if given not in versions:
            if versions and not is_backward_compatible(versions[-1], given):
                return self.answer(409, {"error_code": 409})
            versions.append(given)
            self.server.schemas.append(given)
        self.answer(200, {"id": self.server.schemas.index(given)})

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
        server.down, server.subjects = False, {}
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


def register(registry, *fields):
    """Give the registry a record of these fields, and return its id."""
    schema = {"type": "record", "name": "Event", "fields": list(fields)}
    registry.schemas.append({"schema": json.dumps(schema)})
    return len(registry.schemas) - 1


def raw(number, *fields):
    """A framed record of these types and values, whatever its schema makes of them."""
    return framed(number, b"".join(avro(0, kind, value)[5:] for kind, value in fields))


def logical(name, kind, meaning, **more):
    return {"name": name, "type": {"type": kind, "logicalType": meaning, **more}}


async def read_all(topics, registry, tmp_path, count, query="", **options):
    """The records and dead letters of a run that has made so many of them."""
    source = KafkaSource(topics.source + query, config=registry.config, time="at", **options)
    out, dead = tmp_path / "out.jsonl", tmp_path / "dead.jsonl"
    async with Live(source, out, dead_letter=dead) as live:
        await live.until(lambda: len(lines(out)) + len(lines(dead)) >= count)
    return lines(out), lines(dead)


@on("apache")
async def test_odd_schemas_and_values_lose_only_the_events_that_need_them(
    topics, registry, tmp_path
):
    number = register(
        registry,
        AT,
        {"name": "id", "type": "string", "default": None},
        logical("expires", "long", "timestamp-millis"),
        logical("order", "string", "uuid"),
        logical("price", "bytes", "decimal", precision=0, scale=2),
        {"name": "note", "type": ["string", "null"], "default": 7},
    )
    usual = {"at": 0, "id": b"A", "expires": 0, "order": GUID.hex.encode(), "price": b"\1"}
    changes = [
        {},
        {"expires": 2**63 - 1},
        {"order": b"none"},
        {"note": b"\xff"},
        {"note": b"\1" * 300_000},
        {"at": 2**63 - 1},
        {"id": b"\xfe"},
        {"id": b"\xff"},
    ]
    for k, change in enumerate(changes):
        event = usual | {"at": (1_704_153_600 + k) * 10**6, "branch": 0, "note": b""} | change
        fields = [("long" if type(value) is int else "bytes", value) for value in event.values()]
        await topics.send({"value": raw(number, *fields)})
    records, letters = await read_all(topics, registry, tmp_path, len(changes), key="id")
    assert [record["key"] for record in records] == [*"AAAAA", r"\xfe", r"\xff"]
    assert [letter["place"] for letter in letters] == [5]
    assert "invalid timestamp-micros" in letters[0]["problem"]


@on("apache")
async def test_any_letters_in_an_enum_and_any_way_to_name_a_type_are_read(
    topics, registry, tmp_path
):
    town = {"type": "enum", "name": "Town", "symbols": ["Köln", "_0"]}
    number = register(
        registry,
        {"name": "at", "type": {"type": "long", "note": {"logicalType": "none"}}, "aliases": None},
        {"name": "from", "type": town},
        {"name": "to", "type": ["null", {"type": "Town"}]},
    )
    for k in (0, 1):
        await topics.send({"value": raw(number, *(("long", value) for value in (k, 0, 1, k)))})
    records, _ = await read_all(topics, registry, tmp_path, 2, key="to")
    assert [record["key"] for record in records] == town["symbols"]


@on("apache")
async def test_a_schema_that_was_missing_is_asked_for_again(topics, registry, tmp_path):
    number, out = len(registry.schemas), tmp_path / "out.jsonl"
    await topics.send({"value": raw(number, ("double", 1.0))})
    async with Live(KafkaSource(topics.source, config=registry.config, time="at"), out) as live:
        await live.until(lambda: live.pipeline.totals.dead_letters)
        register(registry, {"name": "at", "type": "double"})
        await topics.send({"value": raw(number, ("double", 2.0))})
        await live.until(lambda: lines(out) or live.pipeline.totals.dead_letters > 1)
    assert [record["time"] for record in lines(out)] == [2.0]


@on("apache")
async def test_local_nanoseconds_are_in_the_zone(topics, registry, tmp_path):
    """Paris skips the hour from two o'clock on that night. The run is restarted in between."""
    number = register(registry, logical("at", "long", "local-timestamp-nanos"))
    night = int(datetime(2024, 3, 31, tzinfo=UTC).timestamp())
    for count, seconds in enumerate((2 * 3600 - 1, 3 * 3600 + 1), 1):
        await topics.send({"value": raw(number, ("long", (night + seconds) * 10**9 + 7))})
        records, _ = await read_all(topics, registry, tmp_path, count, time_zone="Europe/Paris")
    assert records[1]["time"] == "2024-03-31T03:00:01.000000007"
    assert records[1]["residual"] == pytest.approx((await records_of([0.0, 2.0]))[1]["residual"])


@on("apache")
async def test_local_nanoseconds_that_must_stay_numbers_give_a_warning(
    topics, registry, tmp_path, caplog
):
    number, at = register(registry, logical("at", "long", "local-timestamp-nanos")), 17 * 10**17
    await topics.send({"value": raw(number, ("long", at))})
    records, _ = await read_all(topics, registry, tmp_path, 1, time_zone="+01:00", time_unit="ns")
    assert records[0]["time"] == at
    assert "in UTC and not in +01:00" in caplog.text


@on("apache")
async def test_local_nanoseconds_stay_numbers_when_a_new_model_brings_a_zone(
    topics, registry, tmp_path, caplog
):
    number, at = register(registry, logical("at", "long", "local-timestamp-nanos")), 17 * 10**17
    zoned = MODEL.model_copy(update={"clock": Clock(unit="s", time_zone="Europe/Paris")})
    out, url = tmp_path / "out.jsonl", f"{topics.source}?group={topics.name}"
    for count, model in enumerate([MODEL, zoned], 1):
        await topics.send({"value": raw(number, ("long", at + count))})
        source = f"{url}&config={config_file(registry, tmp_path)}"
        async with Live(source, out, model, time="at") as live:
            await live.until(lambda count=count: len(lines(out)) == count)
    assert [record["time"] for record in lines(out)] == [at + 1, at + 2]
    assert "in UTC and not in Europe/Paris" in caplog.text


def config_file(registry, folder):
    lines = (f"{name}={value}\n" for name, value in registry.config.items())
    (path := folder / "kafka.properties").write_text("".join(lines))
    return path


@on("apache")
async def test_schemas_are_found_by_headers_and_in_other_contexts(topics, registry, tmp_path):
    def trade(second):
        return avro(0, TRADE, {"at": START + timedelta(seconds=second), "side": "buy"})[5:]

    key = avro(4, "string", "A")
    in_header = {"key": key[5:], "headers": [("trace", b"7"), ("__key_schema_id", key[:5])]}
    await topics.send(
        {"value": trade(1), "key": key, "headers": [("__value_schema_id", b"\1" + GUID.bytes)]},
        {"value": trade(2), "key": key, "headers": [("__value_schema_id", framed(0, b""))]},
        {"value": framed(500, trade(3)), **in_header},
        {"value": trade(4), "key": key, "headers": [("__value_schema_id", b"\1" + bytes(16))]},
        {"value": trade(5), "key": key, "headers": [("__value_schema_id", b"\1short")]},
    )
    query = "?key_format=registry"
    records, letters = await read_all(topics, registry, tmp_path, 5, query, key="kafka.key")
    assert [(record["key"], record["seq"]) for record in records] == [("A", 1), ("A", 2), ("A", 3)]
    assert sorted(letter["place"] for letter in letters) == [3, 4]


@on("apache")
async def test_a_json_schema_follows_rollouts_to_other_horizons(topics, registry):
    horizons = [1.0, [1.0, 5.0], [2.0, 60.0], 1.0]
    async with topics.reading() as messages:
        for count, horizon in enumerate(horizons, 1):
            await topics.send({"value": b"%d" % count})
            sink = KafkaSink(f"{topics.sink}?value_format=json-schema", config=registry.config)
            async with Live(topics.source, sink, horizon=horizon) as live:
                await live.until(lambda count=count: len(messages) == count)
    for message in messages:
        schema = json.loads(registry.schemas[int.from_bytes(message.value[:5])]["schema"])
        assert json.loads(message.value[5:]).keys() <= schema["properties"].keys()
        assert schema["properties"]["intensity"] == {"type": ["null", "number"]}
    assert "expected_count.60" in json.loads(messages[2].value[5:])


@on("noida", "apache")
@pytest.mark.parametrize("time", ["at", "kafka.timestamp"])
@pytest.mark.slow
async def test_a_tombstone_is_neither_an_event_nor_a_dead_letter(topics, tmp_path, time):
    sent = [None, b'{"at": 1}', None, b'{"at": 2}', None]
    now = round(1000 * datetime.now(UTC).timestamp())  # A broker deletes old messages.
    for k, value in enumerate(sent):
        await topics.send({"key": b"A", "value": value, "timestamp_ms": now + k})
    url, out = f"{topics.source}?group={topics.name}", tmp_path / "out.jsonl"
    async with Live(url, out, time=time, key="kafka.key") as live:
        await live.until(lambda: live.pipeline.figures.incidents["tombstones"] == 3)
    assert (live.pipeline.totals.events, live.pipeline.totals.dead_letters) == (2, 0)
    assert await topics.offsets(topics.name) == [len(sent)]


@on("noida")
@pytest.mark.parametrize(
    ("option", "field"),
    [
        ({"keep": "size"}, "size"),
        ({"keep": "kafka.partition"}, "kafka.partition"),
        ({"sum": "size"}, "expected_sum"),
    ],
)
@pytest.mark.slow
async def test_columns_are_read_also_if_the_time_is_the_messages_own(
    topics, tmp_path, option, field
):
    now = round(1000 * datetime.now(UTC).timestamp())
    await topics.send(*({"value": b'{"size": 7}', "timestamp_ms": now + k} for k in range(3)))
    url, out = f"{topics.source}?group={topics.name}", tmp_path / "out.jsonl"
    async with Live(url, out, time="kafka.timestamp", **option) as live:
        await live.until(lambda: len(lines(out)) + live.pipeline.totals.dead_letters == 3)
    assert live.pipeline.totals.dead_letters == 0
    assert lines(out)[-1][field]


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
