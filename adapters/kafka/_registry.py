"""A schema registry's framing: a zero byte, four with a schema's id, and then Avro or JSON."""

import base64
import io
import json
import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, urlsplit

import polars as pl

from streamhawkes import InputError

from ._settings import REGISTRY, REGISTRY_CA, REGISTRY_USER, Settings, UnavailableError

_HEAD = 5
_MOST_SCHEMAS = 10_000


def is_framed(value: bytes) -> bool:
    """No JSON text begins as a framed value does."""
    return len(value) >= _HEAD and value[0] == 0


class Registry:
    """Reads and writes framed values. Its calls block, so they belong on a thread."""

    def __init__(self, settings: Settings) -> None:
        self._url, self._user = settings.text(REGISTRY), settings.text(REGISTRY_USER)
        self._timeout = settings.timeout
        self._readers: dict[bytes, Callable[[bytes], Any]] = {}
        self._heads: dict[str, bytes] = {}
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

    def require(self, purpose: str, avro: bool = False) -> None:
        if self._url is None:
            raise InputError(f"{purpose} needs a schema registry; give the setting {REGISTRY}")
        if avro:
            _fastavro()

    def look_up(self, values: Iterable[bytes]) -> None:
        """Fetch these values' schemas. Unlike `read`, it never raises for a value's fault."""
        heads = {value[:_HEAD] for value in values if is_framed(value)}
        if len(self._readers) > _MOST_SCHEMAS:
            self._readers.clear()
        for head in heads - self._readers.keys():
            self._readers[head] = self._reader(int.from_bytes(head))

    def read(self, value: bytes) -> Any:
        """What a value holds, after `look_up`. One without the framing is JSON."""
        if not is_framed(value):
            return _from_json(value)
        return self._readers[value[:_HEAD]](value[_HEAD:])

    def write(
        self, subject: str, form: str, frame: pl.DataFrame, lines: list[bytes]
    ) -> list[bytes]:
        """Records, given also as JSON, under a schema that is registered if it is new."""
        if form == "json-schema":
            schema: Any = {"type": "object", "properties": {name: {} for name in frame.columns}}
            for name, dtype in frame.schema.items():
                kind = "number" if dtype.is_numeric() else _kind(dtype)
                if name != "time" and not dtype.is_nested():
                    schema["properties"][name] = {"type": ["null", kind]}
            # A registry lets a later version add a field only if this one is closed.
            head = self._head(subject, schema | {"additionalProperties": False}, "JSON")
            return [head + line for line in lines]
        names = [re.sub(r"\W|^(?=\d)|^$", "_", name, flags=re.ASCII) for name in frame.columns]
        if len(set(names)) < len(names):
            raise InputError(f"in Avro, two of the fields {frame.columns} would have one name")
        kinds = {name: [_kind(dtype)] for name, dtype in zip(names, frame.dtypes, strict=True)}
        kinds["time"] = ["long", "double", "string"]  # A live feed's times may widen.
        fields = [{"name": name, "type": ["null", *kinds[name]], "default": None} for name in names]
        schema = {"type": "record", "name": "Record", "namespace": "streamhawkes", "fields": fields}
        head, avro = self._head(subject, schema, "AVRO"), _fastavro()
        parsed, texts = (
            avro.parse_schema(schema),
            [_kind(dtype) == "string" for dtype in frame.dtypes],
        )
        values = []
        for line in lines:
            row = json.loads(line, parse_float=_Number).values()
            record = dict(zip(names, map(_for_avro, row, texts), strict=True))
            avro.schemaless_writer(buffer := io.BytesIO(), parsed, record)
            values.append(head + buffer.getvalue())
        return values

    def _head(self, subject: str, schema: Any, kind: str) -> bytes:
        if (text := json.dumps(schema)) not in self._heads:
            body = {"schema": text, "schemaType": kind}
            if (answer := self._ask(f"subjects/{quote(subject)}/versions", body)) is None:
                raise InputError(f"the schema registry takes no schemas; check {REGISTRY}")
            self._heads[text] = int(answer["id"]).to_bytes(_HEAD)
        return self._heads[text]

    def _reader(self, number: int) -> Callable[[bytes], Any]:
        if self._url is None:
            return _without_registry
        if number >= 1 << 31 or (found := self._ask(f"schemas/ids/{number}")) is None:
            return partial(_refuse, f"the registry has no schema {number}")
        if (kind := found.get("schemaType") or "AVRO") == "JSON":
            return _from_json
        if kind != "AVRO":
            return partial(_refuse, f"its schema is {kind}, which needs a `decode` function")
        avro = _fastavro()
        try:
            schema = avro.parse_schema(*self._with_references(found, {}, set()))
        except (ValueError, LookupError, TypeError, avro.schema.SchemaParseException) as error:
            raise InputError(f"the registry's schema {number} cannot be used: {error}") from None

        def read(body: bytes) -> Any:
            found = avro.schemaless_reader(buffer := io.BytesIO(body), schema)
            if buffer.tell() < len(body):
                raise ValueError(f"it is longer than its schema, {number}, says")
            return _plain(found)

        return read

    def _with_references(self, found: Any, named: Any, seen: set[str]) -> tuple[Any, Any]:
        """A schema, and the named types of those that it refers to."""
        for reference in found.get("references") or ():
            subject = quote(reference["subject"], safe="")
            path = f"subjects/{subject}/versions/{int(reference['version'])}"
            if path not in seen:
                seen.add(path)
                if (other := self._ask(path)) is None:
                    raise LookupError(f"there is no {path}")
                _fastavro().parse_schema(*self._with_references(other, named, seen))
        return json.loads(found["schema"]), named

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
            remedy = f"check {REGISTRY} and {REGISTRY_USER}"
            if error.code in (409, 422):
                remedy = "the records do not fit that subject's schemas, so write to another topic"
            raise InputError(f"{where} answers {error.code} to {path}; {remedy}") from None
        except (OSError, HTTPException) as error:
            cause = type(getattr(error, "reason", error)).__name__
            raise UnavailableError(f"{where}, which does not answer ({cause})") from None
        except ValueError:
            answer = None
        if not isinstance(answer, dict) or ("id" if body else "schema") not in answer:
            raise InputError(f"{where} does not answer as one; check {REGISTRY}")
        return answer


class _Number(str):
    """A fraction in JSON, with all its digits."""


def _fastavro() -> Any:
    try:
        import fastavro
    except ImportError:
        raise InputError("Avro needs an extra: pip install 'streamhawkes[avro]'") from None
    return fastavro


def _kind(dtype: pl.DataType) -> str:
    if dtype.is_float() or dtype == pl.Duration:
        return "double"
    return "long" if dtype.is_integer() else "boolean" if dtype == pl.Boolean else "string"


def _for_avro(value: Any, is_text: bool) -> Any:
    if isinstance(value, _Number):
        return str(value) if is_text else float(value)
    return json.dumps(value) if is_text and not isinstance(value, str | None) else value


def _plain(value: Any) -> Any:
    """Timestamps with a fixed number of digits, so that all of a feed's have one form."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return value.isoformat(timespec="microseconds") if isinstance(value, datetime) else value


def _from_json(body: bytes) -> bytes:
    return body


def _without_registry(body: bytes) -> bytes:
    if body.lstrip().startswith(b"{") and body.rstrip().endswith(b"}"):
        return body
    raise ValueError(f"it has a schema registry's framing, which needs the setting {REGISTRY}")


def _refuse(problem: str, body: bytes) -> None:
    raise ValueError(problem)
