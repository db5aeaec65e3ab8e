"""From one partition's messages to events."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from streamhawkes.io import DeadLetter, Decoder, EventBatch

from ._clients import Fetched
from ._registry import Registry, is_framed

Decode: TypeAlias = Callable[[bytes], Any]

TIMESTAMP, KEY, PARTITION = "kafka.timestamp", "kafka.key", "kafka.partition"
"""The names by which the options choose a message's own time, key and partition."""

KEY_FORMATS = ("text", "int", "hex", "registry")
_ESCAPED = re.compile(r"\\x(?:[0-9a-f]{2})+")
_QUOTED_BYTES = 100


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
        return [reading.time, *(reading.where or ()), *labels]


class Messages:
    """Reads a partition from its start, or from a batch's position."""

    def __init__(self, encoding: Encoding, number: int, position: Any = None) -> None:
        self._encoding, self._registry = encoding, encoding.registry
        self._name, settled = f"{encoding.topic} partition {number}", position and position["clock"]
        self._decoder = Decoder(self._name, "offset", settled, **vars(encoding.reading))
        getters: dict[str, Callable[[Fetched, int], Any]] = {
            TIMESTAMP: lambda some, row: None if (t := some.timestamps[row]) == -1 else t,
            KEY: lambda some, row: self._key(some.keys[row] or b""),
            PARTITION: lambda some, row: str(number),
        }
        self._envelope = [(name, get) for name, get in getters.items() if name in encoding.asked]
        self._needs_value = any(name not in tuple(getters) for name in encoding.asked)

    def batches(self, fetched: Fetched) -> list[EventBatch]:
        """The messages' events, as one batch or more; only the last has a position."""
        offsets = fetched.offsets
        values = [(value or b"") if self._needs_value else b"{}" for value in fetched.values]
        decode = self._encoding.decode if self._needs_value else None
        framed = decode is None and min(filter(None, values), default=b"").startswith(b"\0")
        fields: list[dict[str, Any]] = []
        letters, end = [], offsets[-1] + 1
        if framed or self._envelope:
            self._registry.look_up(values if framed else ())
            if self._encoding.key_format == "registry":
                self._registry.look_up(filter(None, fetched.keys))
            given, values, offsets = values, [], []
            for row, (offset, value) in enumerate(zip(fetched.offsets, given, strict=True)):
                try:
                    envelope = {name: get(fetched, row) for name, get in self._envelope}
                    values.append(self._json(value) if framed else value)
                except Exception as error:  # Bad Avro raises errors of many kinds.
                    letters.append(self._letter(offset, value, error))
                else:
                    offsets.append(offset)
                    fields += [envelope] * bool(envelope)
        *first, last = self._decoder.messages(values, offsets, decode, fields)
        position = {"offset": end, "clock": self._decoder.settled()}
        return [
            *first,
            replace(last, position=position, dead_letters=(*last.dead_letters, *letters)),
        ]

    def _json(self, value: bytes) -> bytes:
        found = self._registry.read(value)
        return found if isinstance(found, bytes) else json.dumps(found, default=str).encode()

    def _key(self, key: bytes) -> str:
        """A text that no other key has."""
        form = self._encoding.key_format
        if form == "hex" or not key:
            return key.hex()
        if form == "int":
            if len(key) not in (2, 4, 8):
                raise ValueError(f"its key has {len(key)} bytes, and an integer has 2, 4 or 8")
            return str(int.from_bytes(key, signed=True))
        if form == "registry":
            if not is_framed(key):
                raise ValueError("its key has no schema registry's framing")
            found = json.loads(self._json(key))
            return found if isinstance(found, str) else json.dumps(found, sort_keys=True)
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
