"""The clients' settings. No message here repeats a setting's value."""

import asyncio
import inspect
import os
import pkgutil
import ssl
from collections.abc import Callable, Collection, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from streamhawkes import InputError

Config: TypeAlias = Mapping[str, object] | str | os.PathLike[str] | None

PREFIX = "STREAMHAWKES_KAFKA_"
REGISTRY, REGISTRY_USER = "schema.registry.url", "schema.registry.basic.auth.user.info"
REGISTRY_CA = "schema.registry.ssl.ca.location"
_CALLBACK = "sasl.oauthbearer.token.callback"
_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "GSSAPI"),
    "compression.type": ("none", "gzip", "snappy", "lz4", "zstd"),
}
_NUMBERS = {
    "session.timeout.ms": 10_000,
    "request.timeout.ms": 30_000,
    "transaction.timeout.ms": 60_000,
    "max.request.size": 1 << 20,
}
_FILES = ("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password")
_NAMED = (*_CHOICES, *_NUMBERS, *_FILES, "sasl.username", "sasl.password", _CALLBACK)
_NAMED += (REGISTRY, REGISTRY_USER, REGISTRY_CA)
# The guarantees rest on these, or another name sets them.
_FIXED = (
    "loop", "api.version", "bootstrap.servers", "group.id", "enable.auto.commit", "acks",
    "auto.commit.interval.ms", "auto.offset.reset", "isolation.level", "enable.idempotence",
    "transactional.id", "partitioner", "key.serializer", "value.serializer", "key.deserializer",
    "value.deserializer", "sasl.plain.username", "sasl.plain.password", "sasl.oauth.token.provider",
)  # fmt: skip
_DEFAULTS = {
    name.replace("_", "."): parameter.default
    for client in (AIOKafkaConsumer, AIOKafkaProducer)
    for name, parameter in inspect.signature(client).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}
_PASSED_ON = sorted(_DEFAULTS.keys() - {*_NAMED, *_FIXED})
_OBJECTS = ("ssl.context", "partition.assignment.strategy", "metrics.collector")


class UnavailableError(KafkaError):  # type: ignore[misc]
    """Something that the run needs does not answer. Its text can be shown."""


class Settings:
    """Those of a mapping or a file, and those of the environment that it does not have.

    Attributes:
        timeout: how many seconds to wait for an answer.
        batch_bytes: how much to send in one batch or chunk, which is well within the record limit.
        transaction_seconds: how long the broker lets a transaction stay open.
    """

    def __init__(self, config: Config) -> None:
        self._given = given = _gather(config)
        session, timeout, transaction, size = (self._number(name) for name in _NUMBERS)
        self.timeout, self.transaction_seconds = timeout / 1000, transaction / 1000
        self.batch_bytes = size // 2
        protocol, mechanism, compression = (self._choice(name) for name in _CHOICES)
        if "SSL" not in protocol and any(name.startswith("ssl.") for name in given):
            raise InputError("Kafka's ssl settings need a security.protocol of SSL or SASL_SSL")
        self._keywords: dict[str, Any] = {
            "client_id": "streamhawkes",
            "request_timeout_ms": timeout,
            "security_protocol": protocol,
            "ssl_context": self._tls() if "SSL" in protocol else None,
            **self._sasl(protocol, mechanism),
            "compression_type": None if compression == "none" else compression,
            "max_batch_size": self.batch_bytes,
            "max_request_size": size,
            "transaction_timeout_ms": transaction,
            "session_timeout_ms": session,
            "heartbeat_interval_ms": min(session // 4, 1000),
            "rebalance_timeout_ms": max(session, timeout),
            "fetch_max_wait_ms": 100,
            "metadata_max_age_ms": 10_000,  # So that new partitions are soon seen.
            **{
                name.replace(".", "_"): _typed(name, given[name])
                for name in given.keys() & _PASSED_ON
            },
        }

    def keywords(self, client: type) -> dict[str, Any]:
        """Those that this one of aiokafka's classes takes."""
        taken = inspect.signature(client).parameters
        return {name: value for name, value in self._keywords.items() if name in taken}

    def text(self, name: str) -> str | None:
        return str(self._given[name]) if name in self._given else None

    def _choice(self, name: str) -> str:
        choices = {choice.lower(): choice for choice in _CHOICES[name]}
        if (given := str(self._given.get(name, _CHOICES[name][0])).lower()) not in choices:
            raise InputError(f"Kafka's {name} is unknown; choose from {', '.join(_CHOICES[name])}")
        return choices[given]

    def _number(self, name: str) -> int:
        given = str(self._given.get(name, _NUMBERS[name]))
        if not given.isdecimal() or int(given) < 1000:
            raise InputError(f"Kafka's {name} is unusable; give a whole number, 1000 or more")
        return int(given)

    def _sasl(self, protocol: str, mechanism: str) -> dict[str, Any]:
        user, password = self.text("sasl.username"), self.text("sasl.password")
        callback, secured = self._given.get(_CALLBACK), "SASL" in protocol
        if mechanism == "OAUTHBEARER" or callback is not None:
            if not (secured and mechanism == "OAUTHBEARER" and callback):
                raise InputError(
                    f"Kafka's {_CALLBACK} goes together with sasl.mechanism=OAUTHBEARER and a "
                    "security.protocol of SASL_SSL or SASL_PLAINTEXT; give all three, or none"
                )
        elif mechanism == "GSSAPI":
            if find_spec("gssapi") is None:
                raise InputError("GSSAPI needs a package: pip install 'aiokafka[gssapi]'")
        elif len({secured, user is not None, password is not None}) > 1:
            raise InputError(
                "Kafka's sasl.username and sasl.password go together with a security.protocol of "
                "SASL_SSL or SASL_PLAINTEXT; give all three, or none"
            )
        return {
            "sasl_mechanism": mechanism,
            "sasl_plain_username": user,
            "sasl_plain_password": password,
            "sasl_oauth_token_provider": _Tokens(_function(callback)) if callback else None,
        }

    def _tls(self) -> ssl.SSLContext:
        authority, certificate, key, password = map(self.text, _FILES)
        try:
            context = ssl.create_default_context(cafile=authority)
            if certificate:
                # With no password at all, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(certificate, key, password or "")
        except OSError as error:
            raise InputError(
                f"Kafka's TLS files cannot be used ({error.strerror}); check {', '.join(_FILES)}"
            ) from None
        return context


class _Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Asks the user's function at each new connection."""

    def __init__(self, callback: Callable[[], Any]) -> None:
        self._callback = callback
        self._extensions: dict[str, str] = {}

    async def token(self) -> str:
        try:
            answer = await asyncio.to_thread(self._callback)
            answer = await answer if inspect.isawaitable(answer) else answer
        except Exception as error:  # Its text may hold a secret.
            raise UnavailableError(f"{_CALLBACK}, which raised {type(error).__name__}") from None
        token, *extensions = answer if isinstance(answer, tuple) and answer else [answer]
        if not isinstance(token, str) or not all(
            isinstance(extension, Mapping) for extension in extensions
        ):
            raise UnavailableError(f"{_CALLBACK}, which must give a text, or one and a mapping")
        self._extensions = dict(*extensions)
        return token

    def extensions(self) -> dict[str, str]:
        return self._extensions


def _function(given: object) -> Any:
    try:
        found = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except (ImportError, AttributeError, ValueError):
        found = None
    if not callable(found):
        raise InputError(
            f"Kafka's {_CALLBACK} is no function; give one, or module:function with a module that "
            "Python can import"
        )
    return found


def _typed(name: str, value: object) -> object:
    """A text as the type that aiokafka wants."""
    default = _DEFAULTS[name]
    if not isinstance(value, str):
        return value
    if name in _OBJECTS:
        raise InputError(f"Kafka's {name} is a Python object; give it in a mapping, as `config`")
    if isinstance(default, bool):
        if value.lower() not in ("true", "false"):
            raise InputError(f"Kafka's {name} is unusable; give true or false")
        return value.lower() == "true"
    if isinstance(default, int) or name.endswith((".ms", ".records")):
        if not value.isdecimal():
            raise InputError(f"Kafka's {name} is unusable; give a whole number")
        return int(value)
    return value


def _gather(config: Config) -> dict[str, object]:
    known = (*_NAMED, *_PASSED_ON)
    variables = {name: PREFIX + name.upper().replace(".", "_") for name in known}
    settings: dict[str, object] = {
        name: os.environ[variable]
        for name, variable in variables.items()
        if os.environ.get(variable)
    }
    config = config or os.environ.get(f"{PREFIX}CONFIG") or {}
    if isinstance(config, Mapping):
        for name in config:
            _require_free(name, "")
            require_choice("Kafka setting", name, known)
        return settings | dict(config)
    text = Path(config).expanduser().read_text("utf-8-sig", "replace")
    for number, line in enumerate(text.splitlines(), 1):
        name, equals, value = (part.strip() for part in line.partition("="))
        if (name or equals) and not name.startswith("#"):
            _require_free(name, f"{config} line {number}: ")
            if name not in known or not equals:
                raise InputError(
                    f"{config} line {number}: write NAME=VALUE, with one of {', '.join(known)}"
                )
            settings[name] = value
    return settings


def _require_free(name: str, where: str) -> None:
    if name in _FIXED:
        raise InputError(
            f"{where}Kafka's {name} is set by streamhawkes; leave it out. The URL gives the "
            "servers, the group, the start and the guarantee"
        )


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Refuse a setting that is not one of its choices, and list them."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
