"""Kafka's settings, with TLS and SASL through a gate on loopback that stands before a broker."""

import asyncio
import shutil
import ssl
import struct
import subprocess
from contextlib import suppress

import pytest
from streamhawkes.adapters.kafka import KafkaSource

import streamhawkes as sh

from brokers import Broker, free_port
from feeds import MODEL, Live, lines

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
                own = writer.get_extra_info("sockname")[1]
                ports = (b"127.0.0.1" + port.to_bytes(4) for port in (broker_port, own))
                writer.write((await frame(answers)).replace(*ports))
                continue
            writer.write((len(body) + 4).to_bytes(4) + request[8:12] + body)
    writer.close()
    requests.close()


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
    ],
)
def test_a_bad_setting_is_named_and_its_value_is_not(url, text, message, tmp_path):
    (tmp_path / "config").write_text(text)
    with pytest.raises(sh.InputError, match=message) as refusal:
        KafkaSource(url, config=tmp_path / "config")
    assert SECRET not in str(refusal.value)
