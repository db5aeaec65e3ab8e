"""A topic's URL and the settings of its brokers. No message here repeats a setting's value."""

import os
import re
import ssl
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import parse_qsl

from streamhawkes import InputError

Config: TypeAlias = Mapping[str, object] | str | os.PathLike[str] | None

_PREFIX = "STREAMHAWKES_KAFKA_"
_URL = re.compile(r"kafka://([\w.:,\[\]-]+)/([\w.-]{1,249})(?:\?(.*))?", re.ASCII | re.IGNORECASE)
_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"),
    "compression.type": ("none", "gzip", "snappy", "lz4", "zstd"),
}
_NUMBERS = {"session.timeout.ms": 10_000, "request.timeout.ms": 30_000, "max.request.size": 1 << 20}
_TEXTS = (
    "client.id",
    "sasl.username",
    "sasl.password",
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.key.location",
    "ssl.key.password",
)


class Address:
    """Where a topic is, and how to connect.

    Attributes:
        options: those of the URL's query, which are never secret.
        client: the keywords that every aiokafka client takes.
        patience: how many seconds to wait for a broker's answer.
        batch_bytes: how much to send in one batch or chunk, which is well within the record limit.
    """

    def __init__(self, url: str, options: tuple[str, ...], config: Config) -> None:
        match = _URL.fullmatch(url)
        if match is None:
            raise InputError(
                "a Kafka URL is kafka://host:port/topic, with commas between several hosts; "
                f"give a user and a password as {_PREFIX}SASL_USERNAME and {_PREFIX}SASL_PASSWORD"
            )
        self.servers, self.topic = match[1], match[2]
        self.options = dict(parse_qsl(match[3] or "", keep_blank_values=True))
        for name in self.options:
            require_choice("option in the Kafka URL", name, (*options, "config"))
        settings = _gather(config or self.options.get("config"))
        self.session_ms, patience_ms, self.request_bytes = (_number(settings, n) for n in _NUMBERS)
        self.patience, self.batch_bytes = patience_ms / 1000, self.request_bytes // 2
        protocol, mechanism, compression = (_choice(settings, name) for name in _CHOICES)
        self.compression = None if compression == "none" else compression
        if len({"SASL" in protocol, "sasl.username" in settings, "sasl.password" in settings}) > 1:
            raise InputError(
                "Kafka's sasl.username and sasl.password go together with a security.protocol of "
                "SASL_SSL or SASL_PLAINTEXT; give all three, or none"
            )
        if "SSL" not in protocol and any(name.startswith("ssl.") for name in settings):
            raise InputError("Kafka's ssl settings need a security.protocol of SSL or SASL_SSL")
        self.client: dict[str, Any] = {
            "bootstrap_servers": self.servers.split(","),
            "client_id": settings.get("client.id", "streamhawkes"),
            "request_timeout_ms": patience_ms,
            "security_protocol": protocol,
            "ssl_context": _tls(settings) if "SSL" in protocol else None,
            "sasl_mechanism": mechanism,
            "sasl_plain_username": settings.get("sasl.username"),
            "sasl_plain_password": settings.get("sasl.password"),
        }

    def __str__(self) -> str:
        return f"kafka://{self.servers}/{self.topic}"


def _gather(config: Config) -> dict[str, str]:
    """The settings of a mapping or a file, and those of the environment that it does not have."""
    known = (*_CHOICES, *_NUMBERS, *_TEXTS)
    variables = {name: _PREFIX + name.upper().replace(".", "_") for name in known}
    settings = {name: os.environ[own] for name, own in variables.items() if os.environ.get(own)}
    config = config or os.environ.get(f"{_PREFIX}CONFIG") or {}
    if isinstance(config, Mapping):
        for name in config:
            require_choice("Kafka setting", name, known)
        return settings | {name: str(value) for name, value in config.items()}
    text = Path(config).expanduser().read_text("utf-8-sig", "replace")
    for number, line in enumerate(text.splitlines(), 1):
        name, equals, value = (part.strip() for part in line.partition("="))
        if (name or equals) and not name.startswith("#"):
            if name not in known or not equals:
                raise InputError(
                    f"{config} line {number}: write NAME=VALUE, with one of {', '.join(known)}"
                )
            settings[name] = value
    return settings


def _choice(settings: dict[str, str], name: str) -> str:
    choices = {choice.lower(): choice for choice in _CHOICES[name]}
    if (given := settings.get(name, _CHOICES[name][0]).lower()) not in choices:
        raise InputError(f"Kafka's {name} is unknown; choose from {', '.join(_CHOICES[name])}")
    return choices[given]


def _number(settings: dict[str, str], name: str) -> int:
    given = settings.get(name, str(_NUMBERS[name]))
    if not given.isdecimal() or int(given) < 1000:
        raise InputError(f"Kafka's {name} is unusable; give a whole number, 1000 or more")
    return int(given)


def _tls(settings: dict[str, str]) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.get("ssl.ca.location"))
        if certificate := settings.get("ssl.certificate.location"):
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = settings.get("ssl.key.password", "")
            context.load_cert_chain(certificate, settings.get("ssl.key.location"), password)
    except OSError as error:
        raise InputError(
            f"Kafka's TLS files cannot be used ({error.strerror}); check ssl.ca.location, "
            "ssl.certificate.location, ssl.key.location and ssl.key.password"
        ) from None
    return context


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Refuse a setting that is not one of its choices, and list them."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
