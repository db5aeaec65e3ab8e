"""From one partition's messages to events."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from streamhawkes.io import NO_EVENTS, EventBatch, Reading, quote
from streamhawkes.io.formats import Messages

Decode: TypeAlias = Callable[[bytes], Any]

_OWN = TIMESTAMP, KEY, PARTITION = "kafka.timestamp", "kafka.key", "kafka.partition"
"""The names by which the options choose a message's own time, key and partition."""


class Decoder:
    """Makes each message a JSON value, so that it is read as a line of a file is."""

    def __init__(self, reading: Reading, partition: int, decode: Decode | None) -> None:
        self._reading = replace(reading, name=f"{reading.name} partition {partition}")
        self._messages, self._decode = Messages(self._reading), decode
        asked = [reading.time, *(reading.where or ())]
        asked += [own for own in (reading.key, reading.type, reading.mark) if own is not None]
        self._needs_own = [name for name in _OWN if name in asked]
        self._needs_value = any(name not in _OWN for name in asked)

    def resume(self, position: dict[str, Any]) -> None:
        """Read times as they were read up to a batch's position."""
        self._messages.clock.settle(position["clock"])

    def batches(self, messages: Sequence[Any]) -> list[EventBatch]:
        """The messages' events, as one batch or more; only the last has a position."""
        offsets = [message.offset for message in messages]
        values = [(message.value or b"") if self._needs_value else b"{}" for message in messages]
        if self._needs_value and self._decode is not None:
            decoded = [
                self._as_json(*pair, self._decode) for pair in zip(values, offsets, strict=True)
            ]
            rows = [row for row, value in enumerate(decoded) if value]
            values, offsets = [decoded[row] for row in rows], [offsets[row] for row in rows]
            kept = [messages[row] for row in rows]
        else:
            kept = list(messages)
        if self._needs_own:
            values = [self._joined(*pair) for pair in zip(kept, values, strict=True)]
        batches = list(self._messages.feed(values, np.array(offsets, np.int64))) or [NO_EVENTS]
        position = {"offset": messages[-1].offset + 1, "clock": self._messages.clock.settled()}
        runs = groupby(batches, lambda batch: batch.written.dtype)
        *first, last = (EventBatch.concat(list(run)) for _, run in runs)
        return [*first, replace(last, position=position)]

    def _as_json(self, value: bytes, offset: int, decode: Decode) -> bytes:
        try:
            return json.dumps(decode(value), default=str).encode()
        except Exception as error:  # The user's decoder may raise anything at a bad message.
            problem = f"decode raised {type(error).__name__}: {quote(error)}; check the message"
            self._reading.refuse(problem, offset, value)
            return b""

    def _joined(self, message: Any, value: bytes) -> bytes:
        """The value with the message's own time, key and partition among its fields."""
        own = []
        if TIMESTAMP in self._needs_own:
            stamp = message.timestamp
            own.append(f'"{TIMESTAMP}":{"null" if stamp is None or stamp < 0 else stamp}')
        if KEY in self._needs_own:
            key = (message.key or b"").decode(errors="replace")
            own.append(f'"{KEY}":{json.dumps(key, ensure_ascii=False)}')
        if PARTITION in self._needs_own:
            own.append(f'"{PARTITION}":"{message.partition}"')
        head, value = b"{" + ",".join(own).encode(), value.strip()
        if not value.startswith(b"{"):
            return b'%s,"time":%s}' % (head, value)
        return head + (b"}" if value[1:].strip() == b"}" else b"," + value[1:])
