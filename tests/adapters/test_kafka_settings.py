"""Kafka's settings, with TLS and SASL on Apache Kafka, and through a gate before a stand-in."""

import asyncio
import base64
import json
import shutil
import ssl
import struct
import subprocess
import time
from contextlib import suppress

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from streamhawkes.adapters.kafka import KafkaSink, KafkaSource

import streamhawkes as sh

from brokers import PASSWORD, USER, Broker, free_port
from feeds import MODEL, Live, lines
from topics import Topics, has

SECRET = "open-sesame"
SASL_HANDSHAKE, SASL_AUTHENTICATE, REFUSED = 17, 36, 58


async def frame(reader):
    size = await reader.readexactly(4)
    return size + await reader.readexactly(int.from_bytes(size))


async def gate(broker_port, reader, writer):
    """Answer SASL PLAIN, and pass on the other requests."""
    answers, requests = await asyncio.open_connection("127.0.0.1", broker_port)
    with suppress(asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
        while True:
            request = await frame(reader)
            kind, version = struct.unpack_from(">hh", request, 4)
            if kind == SASL_HANDSHAKE:
                body = struct.pack(">hih5s", 0, 1, 5, b"PLAIN")
            elif kind == SASL_AUTHENTICATE:
                error = 0 if request.endswith(f"\0user\0{SECRET}".encode()) else REFUSED
                body = struct.pack(">hhi", error, -1, 0) + bytes(8 * version)
            else:
                requests.write(request)
                # The broker names its own port, and clients have to come back to the gate's.
                gate_port = writer.get_extra_info("sockname")[1]
                ports = (b"127.0.0.1" + port.to_bytes(4) for port in (broker_port, gate_port))
                writer.write((await frame(answers)).replace(*ports))
                continue
            writer.write((len(body) + 4).to_bytes(4) + request[8:12] + body)
    writer.close()
    requests.close()


@pytest.mark.slow
async def test_tls_and_sasl_come_from_a_file_and_the_environment(tmp_path, monkeypatch, caplog):
    if shutil.which("openssl") is None:
        pytest.skip("openssl is needed to make a certificate")
    caplog.set_level("DEBUG", "streamhawkes")
    caplog.set_level("INFO", "aiokafka")
    make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*make.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    (tmp_path / "kafka.properties").write_text(
        "# the desk's brokers\nsecurity.protocol = SASL_SSL\nsasl.username=user\n"
    )
    monkeypatch.setenv("STREAMHAWKES_KAFKA_CONFIG", str(tmp_path / "kafka.properties"))
    monkeypatch.setenv("STREAMHAWKES_KAFKA_SASL_PASSWORD", SECRET)
    port, out = free_port(), tmp_path / "out.jsonl"
    url = f"kafka://127.0.0.1:{port}/events"
    with Broker("noida", tmp_path) as broker:
        async with await asyncio.start_server(
            lambda *ends: gate(broker.port, *ends), "127.0.0.1", port, ssl=context
        ):
            with pytest.raises(sh.InputError, match="TLS"):  # The certificate is not trusted yet.
                await sh.Pipeline([1.0], MODEL).run(url)
            monkeypatch.setenv("STREAMHAWKES_KAFKA_SSL_CA_LOCATION", str(tmp_path / "cert.pem"))
            await sh.Pipeline([1.0, 2.0], MODEL).run(url)
            async with Live(url, out, time="time") as live:
                await live.until(lambda: len(lines(out)) == 2)
            monkeypatch.setenv("STREAMHAWKES_KAFKA_SASL_PASSWORD", f"{SECRET}-wrong")
            with pytest.raises(sh.InputError, match=r"Sasl|SASL") as refusal:
                await sh.Pipeline([1.0], MODEL).run(url)
    assert SECRET not in caplog.text + str(refusal.value)


@pytest.mark.parametrize(
    ("url", "text", "message"),
    [
        (f"kafka://user:{SECRET}@127.0.0.1:1/t", "", "SASL_PASSWORD"),
        (f"kafka://127.0.0.1:1/t?password={SECRET}", "", "unknown option"),
        ("kafka://127.0.0.1:1", "", "host:port/topic"),
        ("kafka://127.0.0.1:1/t", f"\n{SECRET}\n", "line 2"),
        ("kafka://127.0.0.1:1/t", f"sasl.password={SECRET}", "give all three"),
        ("kafka://127.0.0.1:1/t", f"compression.type={SECRET}", "gzip"),
        ("kafka://127.0.0.1:1/t", "security.protocol=ssl\nssl.ca.location=none.pem", "TLS files"),
        ("kafka://127.0.0.1:1/t", f"linger.ms={SECRET}", "linger.ms is unusable"),
        ("kafka://127.0.0.1:1/t", f"check.crcs={SECRET}", "true or false"),
        ("kafka://127.0.0.1:1/t", f"group.id={SECRET}", "group.id is set by streamhawkes"),
        ("kafka://127.0.0.1:1/t", f"schema.registry.url=http://u:{SECRET}@127.0.0.1", "user.info"),
        ("kafka://127.0.0.1:1/t", f"sasl.oauthbearer.token.callback={SECRET}", "give all three"),
    ],
)
def test_a_bad_setting_is_named_and_its_value_is_not(url, text, message, tmp_path):
    (tmp_path / "config").write_text(text)
    with pytest.raises(sh.InputError, match=message) as refusal:
        KafkaSource(url, config=tmp_path / "config")
    assert SECRET not in str(refusal.value)


def token(seconds=600):
    """An unsigned token, which the broker's own validator takes."""
    now = int(time.time())
    parts = {"alg": "none"}, {"sub": USER, "iat": now - 3600, "exp": now + seconds}
    encoded = [base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts]
    return ".".join([*encoded, ""]).replace("=", "")


async def token_with_extensions():
    return token(), {"cluster": "one"}


def failing():
    raise RuntimeError(SECRET)


def secured(way, folder):
    """A listener, the settings that it takes, and a change to them that it refuses."""
    config = {"security.protocol": "SASL_SSL", "ssl.ca.location": folder / "ca.pem"}
    callback = "sasl.oauthbearer.token.callback"
    if way == "certificate":
        files = {
            "certificate.location": folder / "client.pem",
            "key.location": folder / "client.key",
        }
        config |= {f"ssl.{name}": path for name, path in files.items()}
        config |= {"security.protocol": "SSL", "ssl.key.password": PASSWORD}
        return "tls", config, {"ssl.certificate.location": ""}
    if tokens := {"token": token, "async token": token_with_extensions}.get(way):
        wrong = failing if way == "token" else lambda: token(-600)
        return (
            "sasl",
            config | {"sasl.mechanism": "OAUTHBEARER", callback: tokens},
            {callback: wrong},
        )
    config |= {"sasl.mechanism": way, "sasl.username": USER, "sasl.password": PASSWORD}
    return "sasl", config, {"sasl.password": f"{SECRET}-wrong"}


@pytest.mark.kafka
@pytest.mark.parametrize(
    "way", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "certificate", "token", "async token"]
)
async def test_apache_kafka_takes_each_way_to_sign_in(way, apache, caplog):
    caplog.set_level("DEBUG", "streamhawkes")
    topics, (listener, config, wrong) = (
        Topics("apache", apache.address),
        secured(way, apache.folder),
    )
    source, sink = (
        f"kafka://{apache.secured[listener]}/{topic}" for topic in (topics.input, topics.output)
    )
    await sh.Pipeline([1.0, 2.0], MODEL).run(KafkaSink(source, config=config))
    live = Live(KafkaSource(f"{source}?guarantee=exactly-once", config=config, time="time"), sink)
    async with topics.reading() as messages, live:
        await live.until(has(messages, 2))
    with pytest.raises(sh.InputError, match=r"Sasl|SASL") as refusal:
        await sh.Pipeline(KafkaSource(source, config=config | wrong), MODEL).run(sink)
    assert SECRET not in caplog.text + str(refusal.value)


def test_other_settings_reach_the_clients_that_take_them(monkeypatch):
    monkeypatch.setenv("STREAMHAWKES_KAFKA_LINGER_MS", "7")
    config = {
        "client.rack": "a",
        "check.crcs": "false",
        "max.poll.records": "5",
        "retry.backoff.ms": 9,
    }
    settings = KafkaSink("kafka://127.0.0.1:1/t", config=config).address.settings
    consumer = {
        "client_rack": "a",
        "check_crcs": False,
        "max_poll_records": 5,
        "retry_backoff_ms": 9,
    }
    assert settings.keywords(AIOKafkaConsumer).items() >= consumer.items()
    assert settings.keywords(AIOKafkaProducer).items() >= {
        ("linger_ms", 7),
        ("retry_backoff_ms", 9),
    }
    assert "client_rack" not in settings.keywords(AIOKafkaProducer)
