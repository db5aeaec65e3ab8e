"""From one partition's messages to events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from streamhawkes.io import Decoder, EventBatch

Decode: TypeAlias = Callable[[bytes], Any]

TIMESTAMP, KEY, PARTITION = "kafka.timestamp", "kafka.key", "kafka.partition"
"""The names by which the options choose a message's own time, key and partition."""

_OWN: dict[str, Callable[[Any], Any]] = {
    TIMESTAMP: lambda own: None if own.timestamp is None or own.timestamp < 0 else own.timestamp,
    KEY: lambda own: (own.key or b"").decode(errors="replace"),
    PARTITION: lambda own: str(own.partition),
}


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


class Messages:
    """Reads a partition from its start, or from a batch's position."""

    def __init__(
        self, topic: str, reading: Reading, decode: Decode | None, number: int, position: Any = None
    ) -> None:
        name, settled = f"{topic} partition {number}", position and position["clock"]
        self._decoder = Decoder(name, "offset", settled, **vars(reading))
        asked = [reading.time, *(reading.where or ())]
        asked += [own for own in (reading.key, reading.type, reading.mark) if own is not None]
        self._own = [(name, get) for name, get in _OWN.items() if name in asked]
        self._needs_value = any(name not in tuple(_OWN) for name in asked)
        self._decode = decode if self._needs_value else None

    def batches(self, messages: Sequence[Any]) -> list[EventBatch]:
        """The messages' events, as one batch or more; only the last has a position."""
        offsets = [message.offset for message in messages]
        values = [(message.value or b"") if self._needs_value else b"{}" for message in messages]
        own = [{name: get(m) for name, get in self._own} for m in messages] if self._own else None
        *first, last = self._decoder.messages(values, offsets, self._decode, own)
        position = {"offset": offsets[-1] + 1, "clock": self._decoder.settled()}
        return [*first, replace(last, position=position)]
