"""A schema registry, and the messages that name its schemas.

A schema's id is a zero byte and a number of four. It stands before the Avro or JSON, or in a
header. A header may have a one and a GUID of sixteen bytes instead.
"""

import base64
import json
import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from http.client import HTTPException
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import quote, urlsplit
from uuid import UUID

import polars as pl

from streamhawkes import InputError

from . import _avro
from ._clients import Headers
from ._settings import REGISTRY, REGISTRY_CA, REGISTRY_USER, Settings, UnavailableError

_Reader: TypeAlias = Callable[[bytes], Any]

_ID_BYTES = 5
_HEADER_ID = re.compile(rb"\x00.{4}|\x01.{16}", re.DOTALL)
_MOST_SCHEMAS = 10_000


class Framed(NamedTuple):
    """A message's key or value, and the id of its schema, which is empty if it names none."""

    schema_id: bytes
    body: bytes

    @classmethod
    def of(cls, data: bytes, headers: Headers, part: str) -> "Framed":
        """`part` is ``"key"`` or ``"value"``."""
        if headers and _HEADER_ID.fullmatch(
            given := dict(headers).get(f"__{part}_schema_id") or b""
        ):
            return cls(given, data)
        # No JSON text begins with a zero byte.
        size = _ID_BYTES if len(data) >= _ID_BYTES and data[0] == 0 else 0
        return cls(data[:size], data[size:])


class _IncompatibleError(InputError):
    """The registry does not take a schema as a subject's next."""


class Registry:
    """Reads and writes framed values. Its calls block, so they belong on a thread."""

    def __init__(self, settings: Settings) -> None:
        self._url, self._user = settings.text(REGISTRY), settings.text(REGISTRY_USER)
        self._timeout = settings.timeout
        self._readers: dict[tuple[str, bytes], _Reader] = {}
        self._ids: dict[str, bytes] = {}
        if self._url is None:
            return
        if not re.fullmatch(r"https?://[\w.:\[\]-]+(/\S*)?", self._url, re.ASCII):
            raise InputError(
                f"{REGISTRY} is unusable; give one http:// or https:// address, and a user and a "
                f"password as {REGISTRY_USER}"
            )
        try:
            self._tls = ssl.create_default_context(cafile=settings.text(REGISTRY_CA))
        except OSError as error:
            raise InputError(f"{REGISTRY_CA} cannot be used ({error.strerror})") from None

    @property
    def is_given(self) -> bool:
        return self._url is not None

    def require(self, purpose: str, avro: bool = False) -> None:
        if self._url is None:
            raise InputError(f"{purpose} needs a schema registry; give the setting {REGISTRY}")
        if avro:
            _avro.load_fastavro()

    def readers(self, subject: str, parts: Iterable[Framed]) -> dict[bytes, _Reader]:
        """For each id among these, what makes a value of a body; JSON stays bytes.

        This raises for the registry's faults, and a reader for those of a message.
        """
        if len(self._readers) > _MOST_SCHEMAS:
            self._readers.clear()
        readers: dict[bytes, _Reader] = {b"": bytes}
        for schema_id in {part.schema_id for part in parts} - {b""}:
            number = UUID(bytes=schema_id[1:]) if schema_id[0] else int.from_bytes(schema_id)
            if reader := self._readers.get((subject, schema_id)) or self._reader(subject, number):
                readers[schema_id] = self._readers[subject, schema_id] = reader
            else:  # It may be registered later, so the next batch asks again.
                readers[schema_id] = partial(_refuse, f"the registry has no schema {number}")
        return readers

    def write(
        self, subject: str, form: str, frame: pl.DataFrame, lines: list[bytes]
    ) -> list[bytes]:
        """Records, given also as JSON, under a schema that is registered if it is new."""
        is_avro = form == "avro"
        schema = _avro.schema_of(frame) if is_avro else _json_schema_of(frame)
        if (text := json.dumps(schema)) not in self._ids:
            register = partial(self._register, kind="AVRO") if is_avro else self._register_json
            self._ids[text] = register(f"subjects/{quote(subject)}/versions", schema)
        schema_id = self._ids[text]
        return [schema_id + body for body in (_avro.encode(frame, lines) if is_avro else lines)]

    def _register(self, path: str, schema: Any, kind: str) -> bytes:
        if (answer := self._ask(path, {"schema": json.dumps(schema), "schemaType": kind})) is None:
            raise InputError(f"the schema registry takes no schemas; check {REGISTRY}")
        return int(answer["id"]).to_bytes(_ID_BYTES)

    def _register_json(self, path: str, schema: Any) -> bytes:
        """A closed schema may not lose a field, so it keeps those that the records have lost."""
        try:
            return self._register(path, schema, kind="JSON")
        except _IncompatibleError:
            latest = self._ask(f"{path}/latest")
            if latest is None or latest.get("schemaType") != "JSON":
                raise
        properties = json.loads(latest["schema"]).get("properties", {}) | schema["properties"]
        return self._register(path, schema | {"properties": properties}, kind="JSON")

    def _reader(self, subject: str, number: int | UUID) -> _Reader | None:
        """None if there is no such schema."""
        if self._url is None:
            return _without_registry
        if isinstance(number, UUID):
            found = self._ask(f"schemas/guids/{number}")
        elif number < 1 << 31:
            # With the subject, the registry also looks in its other contexts.
            found = self._ask(f"schemas/ids/{number}?subject={quote(subject)}")
        else:
            found = None
        if found is None:
            return None
        if (kind := found.get("schemaType") or "AVRO") == "JSON":
            return bytes
        if kind != "AVRO":
            return partial(_refuse, f"its schema is {kind}, which needs a `decode` function")
        _avro.load_fastavro()
        schemas = self._with_references(found, seen=set())
        try:
            return _avro.reader(schemas)
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"the registry's schema {number} cannot be used: {error}") from None

    def _with_references(self, found: Any, seen: set[str]) -> Iterator[Any]:
        """The schemas that one refers to, each after those that it needs, and then itself."""
        context = re.match(r":\.[^:]*:", found.get("subject") or "")
        for reference in found.get("references") or ():
            subject = reference["subject"]
            if context and not subject.startswith(":."):
                subject = context[0] + subject
            path = f"subjects/{quote(subject, safe='')}/versions/{int(reference['version'])}"
            if path not in seen:
                seen.add(path)
                if (other := self._ask(path)) is None:
                    raise LookupError(f"there is no {path}")
                yield from self._with_references(other | {"subject": subject}, seen)
        yield json.loads(found["schema"])

    def _ask(self, path: str, body: Any = None) -> Any:
        """The registry's answer; None if it has no such thing."""
        assert self._url is not None
        where = f"the schema registry at {urlsplit(self._url).netloc}"
        headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        data = body and json.dumps(body).encode()
        request = urllib.request.Request(f"{self._url.rstrip('/')}/{path}", data, headers)
        if self._user:
            secret = base64.b64encode(self._user.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        try:
            with urllib.request.urlopen(request, timeout=self._timeout, context=self._tls) as reply:
                answer = json.load(reply)
        except urllib.error.HTTPError as error:
            with error:
                # Any other 404 is a wrong address, for which no message should be set aside.
                if error.code == 404 and re.search(rb'"error_code"\s*:\s*404\d\d', error.read()):
                    return None
            if error.code >= 500 or error.code in (408, 429):
                raise UnavailableError(f"{where}, which answers {error.code}") from None
            refusal = f"{where} answers {error.code} to {path}"
            if error.code in (409, 422):
                raise _IncompatibleError(
                    f"{refusal}; the records do not fit that subject's schemas, so write to "
                    "another topic"
                ) from None
            raise InputError(f"{refusal}; check {REGISTRY} and {REGISTRY_USER}") from None
        except (OSError, HTTPException) as error:
            cause = type(getattr(error, "reason", error)).__name__
            raise UnavailableError(f"{where}, which does not answer ({cause})") from None
        except ValueError:
            answer = None
        if not isinstance(answer, dict) or ("id" if body else "schema") not in answer:
            raise InputError(f"{where} does not answer as one; check {REGISTRY}")
        return answer


def _json_schema_of(frame: pl.DataFrame) -> dict[str, Any]:
    properties: dict[str, Any] = {name: {} for name in frame.columns}
    for name, dtype in frame.schema.items():
        if name != "time" and not dtype.is_nested():
            kind = "number" if dtype.is_numeric() or dtype == pl.Duration else _avro.type_of(dtype)
            properties[name] = {"type": ["null", kind]}
    # A registry lets a later version add a typed field only if this one is closed.
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _without_registry(body: bytes) -> bytes:
    if body.lstrip().startswith(b"{") and body.rstrip().endswith(b"}"):
        return body
    raise ValueError(f"it has a schema registry's framing, which needs the setting {REGISTRY}")


def _refuse(problem: str, body: bytes) -> None:
    raise ValueError(problem)
