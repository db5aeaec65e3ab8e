"""Avro: reading values so that one odd field spoils no other, and writing records."""

import io
import json
import re
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from streamhawkes import InputError

# The logical type that stands in for all others, and the attribute that has the true one.
_GUARDED = "streamhawkes"
_PLAIN_TYPES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")


def load_fastavro() -> Any:
    try:
        import fastavro
    except ImportError:
        raise InputError("Avro needs an extra: pip install 'streamhawkes[avro]'") from None
    return fastavro


def reader(schemas: Iterable[Any]) -> Callable[[bytes], Any]:
    """Reads values of the last of these schemas. Those before it have the types that it names."""
    fastavro = load_fastavro()
    for kind in ("int", "long", "bytes", "fixed", "string", "enum"):
        fastavro.read.LOGICAL_READERS[f"{kind}-{_GUARDED}"] = _logical_value
    named_types: dict[str, Any] = {}
    try:
        *_, schema = [fastavro.parse_schema(_lenient(schema), named_types) for schema in schemas]
    except fastavro.schema.SchemaParseException as error:
        raise ValueError(error) from None

    def read(body: bytes) -> Any:
        buffer = io.BytesIO(body)
        # Escapes keep two keys apart, where a replacement character would make them one.
        value = fastavro.schemaless_reader(buffer, schema, handle_unicode_errors="backslashreplace")
        if buffer.tell() < len(body):
            raise ValueError("it is longer than its schema says")
        return value

    return read


def _lenient(schema: Any) -> Any:
    """A schema that reads the same bytes, without what registries accept and fastavro refuses.

    That is a default that does not fit its type, an enum's symbol that is not ASCII, and a type's
    name in an object of its own. `_logical_value` reads its logical types and its symbols.
    """
    if isinstance(schema, list):
        return [_lenient(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    if "name" not in schema and schema["type"] not in (*_PLAIN_TYPES, "array", "map"):
        return _lenient(schema["type"])
    schema = {
        name: _lenient(part) if name in ("type", "fields", "items", "values") else part
        for name, part in schema.items()
        if name not in ("default", "aliases")
    }
    if schema["type"] == "enum":
        numbered = [f"_{number}" for number in range(len(schema["symbols"]))]
        schema |= {"symbols": numbered, "logicalType": _GUARDED, _GUARDED: schema["symbols"]}
    elif "logicalType" in schema:
        schema |= {"logicalType": _GUARDED, _GUARDED: schema["logicalType"]}
    return schema


def _logical_value(stored: Any, schema: Any, reader_schema: Any) -> Any:
    """What a stored value stands for. A bad one becomes a text that is no time and no number."""
    if schema["type"] == "enum":
        return schema[_GUARDED][int(stored.removeprefix("_"))]
    kind = f"{schema['type']}-{schema[_GUARDED]}"
    if kind == "long-local-timestamp-nanos":
        return np.datetime64(stored, "ns")
    if (convert := load_fastavro().read.LOGICAL_READERS.get(kind)) is None:
        return stored
    try:
        value = convert(stored, schema, reader_schema)
    except (ValueError, ArithmeticError, LookupError, TypeError):
        return f"invalid {schema[_GUARDED]} {stored!r}"
    # A fixed number of digits gives all of a feed's times one form.
    return value.isoformat(timespec="microseconds") if isinstance(value, datetime) else value


def schema_of(frame: pl.DataFrame) -> dict[str, Any]:
    """The schema of these records. Each field has a default, so that fields may come and go."""
    names = [re.sub(r"\W|^(?=\d)|^$", "_", name, flags=re.ASCII) for name in frame.columns]
    if len(set(names)) < len(names):
        raise InputError(f"in Avro, two of the fields {frame.columns} would have one name")
    kinds = {name: [type_of(dtype)] for name, dtype in zip(names, frame.dtypes, strict=True)}
    kinds["time"] = ["long", "double", "string"]  # A live feed's times may widen.
    fields = [{"name": name, "type": ["null", *kinds[name]], "default": None} for name in names]
    return {"type": "record", "name": "Record", "namespace": "streamhawkes", "fields": fields}


def encode(frame: pl.DataFrame, lines: list[bytes]) -> list[bytes]:
    """Records, given also as JSON, by `schema_of` them."""
    fastavro, schema = load_fastavro(), schema_of(frame)
    parsed, names = fastavro.parse_schema(schema), [field["name"] for field in schema["fields"]]
    are_text = [type_of(dtype) == "string" for dtype in frame.dtypes]
    bodies = []
    for line in lines:
        row = json.loads(line, parse_float=_Fraction).values()
        record = dict(zip(names, map(_for_avro, row, are_text), strict=True))
        fastavro.schemaless_writer(buffer := io.BytesIO(), parsed, record)
        bodies.append(buffer.getvalue())
    return bodies


def type_of(dtype: pl.DataType) -> str:
    if dtype.is_float() or dtype == pl.Duration:
        return "double"
    return "long" if dtype.is_integer() else "boolean" if dtype == pl.Boolean else "string"


class _Fraction(str):
    """A fraction in JSON, with all its digits."""


def _for_avro(value: Any, is_text: bool) -> Any:
    if isinstance(value, _Fraction):
        return str(value) if is_text else float(value)
    return json.dumps(value) if is_text and not isinstance(value, str | None) else value
