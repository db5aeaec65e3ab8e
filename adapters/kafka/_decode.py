"""From one partition's messages to events."""

import json
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from streamhawkes.io import DeadLetter, Decoder, EventBatch

from ._clients import Fetched
from ._registry import Framed, Registry

_log = logging.getLogger("streamhawkes.adapters.kafka")

Decode: TypeAlias = Callable[[bytes], Any]

TIMESTAMP, KEY, PARTITION = "kafka.timestamp", "kafka.key", "kafka.partition"
"""The names by which the options choose a message's own time, key and partition."""

_ENVELOPE = (TIMESTAMP, KEY, PARTITION)

KEY_FORMATS = ("text", "int", "hex", "registry")
_ESCAPED = re.compile(r"\\x(?:[0-9a-f]{2})+")
_QUOTED_BYTES = 100
# An event's JSON may have 1 MiB. In a longer one, no field of this size is a time or a label.
_LONGEST_EVENT, _LONGEST_FIELD = 1 << 20, 1 << 14


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options by which a topic's messages are read."""

    time: Any = None
    key: Any = None
    type: Any = None
    mark: Any = None
    where: Any = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    whole_rows: bool = False
    keep: tuple[str, ...] = ()
    covariate: tuple[str, ...] = ()


@dataclass(frozen=True)
class Encoding:
    """How a topic's messages hold their events."""

    topic: str
    reading: Reading
    decode: Decode | None
    key_format: str
    registry: Registry

    @property
    def asked(self) -> list[Any]:
        """The fields that are read."""
        reading = self.reading
        labels = [name for name in (reading.key, reading.type, reading.mark) if name is not None]
        return [reading.time, *(reading.where or ()), *labels, *reading.covariate, *reading.keep]

    @property
    def needs_value(self) -> bool:
        """Whether any field of the value is read. Whole rows without `keep` may be read for any."""
        wants_all = self.reading.whole_rows and not self.reading.keep
        return wants_all or any(name not in _ENVELOPE for name in self.asked)


class Messages:
    """Reads a partition from its start, or from a batch's position."""

    def __init__(self, encoding: Encoding, number: int, position: Any = None) -> None:
        self._encoding, self._registry = encoding, encoding.registry
        self._name, settled = f"{encoding.topic} partition {number}", position and position["clock"]
        self._decoder = Decoder(self._name, "offset", settled, **vars(encoding.reading))
        self._number = number
        self._envelope = [name for name in _ENVELOPE if name in encoding.asked]
        self._needs_value = encoding.needs_value
        # Local nanoseconds are dates if they are to take a zone, and stay what they were at first.
        self._takes_dates = (
            position.get("takes_dates", False)
            if position
            else bool(encoding.reading.time_zone) and not encoding.reading.time_unit
        )
        self._warned_of_zone = False

    def batches(self, fetched: Fetched) -> list[EventBatch]:
        """The messages' events, as one batch or more; only the last has a position."""
        end, fetched = fetched.offsets[-1] + 1, fetched.without_tombstones()
        values: list[Any] = fetched.values if self._needs_value else [b"{}"] * len(fetched.values)
        decode = self._encoding.decode if self._needs_value else None
        may_name_schemas = self._needs_value and decode is None
        framed = may_name_schemas and (
            min(filter(None, values), default=b"").startswith(b"\0")
            or (self._registry.is_given and any(fetched.headers))
        )
        if framed or self._envelope:
            values, offsets, envelopes, letters = self._unwrap(fetched, values, framed)
        else:
            offsets, envelopes, letters = fetched.offsets, [], []
        *first, last = self._decoder.messages(values, offsets, decode, envelopes)
        position = {
            "offset": end,
            "clock": self._decoder.settled(),
            "takes_dates": self._takes_dates,
        }
        return [
            *first,
            replace(last, position=position, dead_letters=(*last.dead_letters, *letters)),
        ]

    def _unwrap(
        self, fetched: Fetched, values: list[bytes], framed: bool
    ) -> tuple[list[bytes], list[int], list[dict[str, Any]], list[DeadLetter]]:
        """The usable messages' JSON, offsets and ``kafka.`` fields, and the rest as letters."""
        value_at = self._by_schema(values, fetched, "value") if framed else values.__getitem__
        getters: dict[str, Callable[[int], Any]] = {
            TIMESTAMP: lambda row: None if (stamp := fetched.timestamps[row]) == -1 else stamp,
            KEY: self._key_getter(fetched),
            PARTITION: lambda row: str(self._number),
        }
        usable, offsets, envelopes, letters = [], [], [], []
        for row, offset in enumerate(fetched.offsets):
            try:
                envelope = {name: getters[name](row) for name in self._envelope}
                usable.append(value_at(row))
            except Exception as error:  # Bad Avro raises errors of many kinds.
                letters.append(self._letter(offset, values[row], error))
            else:
                offsets.append(offset)
                envelopes += [envelope] * bool(envelope)
        return usable, offsets, envelopes, letters

    def _by_schema(
        self, column: list[bytes], fetched: Fetched, part: str
    ) -> Callable[[int], bytes]:
        """Fetch the schemas of the keys or the values, and give a function of a row to its JSON."""
        rows = zip(column, fetched.headers, strict=True)
        use_headers = self._registry.is_given
        parts = [Framed.of(data, headers if use_headers else (), part) for data, headers in rows]
        readers = self._registry.readers(f"{self._encoding.topic}-{part}", parts)

        def json_at(row: int) -> bytes:
            schema_id, body = parts[row]
            if part == "key" and not schema_id:
                raise ValueError("its key has no schema registry's framing")
            value = readers[schema_id](body)
            return value if isinstance(value, bytes) else self._json(value)

        return json_at

    def _json(self, value: Any) -> bytes:
        dump = partial(json.dumps, default=self._plain)
        if len(text := dump(value)) > _LONGEST_EVENT and isinstance(value, dict):
            long = [name for name, field in value.items() if len(dump(field)) > _LONGEST_FIELD]
            text = dump(value | dict.fromkeys(long, "too long to read"))
        return text.encode()

    def _plain(self, value: Any) -> Any:
        """What JSON has no type for. A local time in nanoseconds must be a date to take a zone."""
        if self._takes_dates or not isinstance(value, np.datetime64):
            return str(value)
        if (zone := self._encoding.reading.time_zone) and not self._warned_of_zone:
            self._warned_of_zone = True
            _log.warning(
                "%s: a local-timestamp-nanos is read as a number, and so in UTC and not in %s; "
                "if that is the events' time, use a new group without `time_unit`",
                self._name, zone,
            )  # fmt: skip
        return int(value.astype(np.int64))

    def _key_getter(self, fetched: Fetched) -> Callable[[int], str]:
        """A function of a row to a text that no other key has."""
        if self._encoding.key_format != "registry" or KEY not in self._envelope:
            return lambda row: self._plain_key(fetched.keys[row] or b"")
        json_at = self._by_schema([key or b"" for key in fetched.keys], fetched, "key")

        def key_at(row: int) -> str:
            key = json.loads(json_at(row)) if fetched.keys[row] else ""
            return key if isinstance(key, str) else json.dumps(key, sort_keys=True)

        return key_at

    def _plain_key(self, key: bytes) -> str:
        form = self._encoding.key_format
        if form == "hex" or not key:
            return key.hex()
        if form == "int":
            if len(key) not in (2, 4, 8):
                raise ValueError(f"its key has {len(key)} bytes, and an integer has 2, 4 or 8")
            return str(int.from_bytes(key, signed=True))
        try:
            if not _ESCAPED.fullmatch(text := key.decode()):
                return text
        except UnicodeDecodeError:
            pass
        return f"\\x{key.hex()}"

    def _letter(self, offset: int, value: bytes, error: Exception) -> DeadLetter:
        return DeadLetter(
            reason="malformed",
            problem=f"{str(error)[:200] or type(error).__name__}; check the message",
            label=f"{self._name} offset",
            place=offset,
            record=repr(value[:_QUOTED_BYTES]),
        )
