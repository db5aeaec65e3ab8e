"""The stored form of a state: a line with a checksum, a line of JSON, and arrays without pickle."""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, InputError
from streamhawkes.io import EventBatch

FORMAT = 1


class DamagedStateError(InputError):
    """A stored state's bytes are not those that were written."""


@dataclass(frozen=True, eq=False)
class Saved:
    """A processor's arrays, the settings that made them, and notes such as positions."""

    settings: dict[str, Any]
    notes: dict[str, Any]
    arrays: Arrays

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        head = {"settings": self.settings, **self.notes, "arrays": list(self.arrays)}
        buffer.write(json.dumps(head).encode() + b"\n")
        for array in self.arrays.values():
            np.save(buffer, array, allow_pickle=False)
        body = buffer.getbuffer()
        seal = {"format": FORMAT, "sha256": hashlib.sha256(body).hexdigest()}
        return b"\n".join([json.dumps(seal).encode(), body])

    @classmethod
    def from_bytes(cls, data: bytes, name: str) -> "Saved":
        first, _, body = data.partition(b"\n")
        try:
            seal = json.loads(first)
            version, whole = seal["format"], seal["sha256"] == hashlib.sha256(body).hexdigest()
        except (ValueError, LookupError, TypeError):
            whole = False
        if not whole:
            raise DamagedStateError(f"{name} is damaged; go back to an earlier one")
        if version != FORMAT:
            raise InputError(
                f"{name} has format {version}, and this streamhawkes reads format {FORMAT}; "
                "run the version that wrote it"
            )
        buffer = io.BytesIO(body)
        notes = json.loads(buffer.readline())
        arrays = {own: np.load(buffer, allow_pickle=False) for own in notes.pop("arrays")}
        return cls(notes.pop("settings"), notes, arrays)

    def require(self, settings: Mapping[str, Any], name: str, remedy: str) -> None:
        """Refuse a state that was made with other settings, and name them."""
        before, now = self.settings, json.loads(json.dumps(settings))
        changes = [
            "another model"
            if key == "model"
            else f"{key} = {json.dumps(before.get(key))} (now {json.dumps(now.get(key))})"
            for key in {**before, **now}
            if before.get(key) != now.get(key)
        ]
        if changes:
            raise InputError(
                f"{name} was made with {' and '.join(changes)}; go back to those settings, "
                f"or {remedy}"
            )


def plain(values: Any) -> NDArray[np.uint8]:
    """What JSON can hold, as an array."""
    return np.frombuffer(json.dumps(values).encode(), np.uint8)


def from_plain(array: NDArray[np.uint8]) -> Any:
    return json.loads(array.tobytes())


def held_events(batch: EventBatch | None) -> Arrays:
    """Events as arrays, in Arrow's format, which keeps the type of their written times."""
    if batch is None or not len(batch):
        return {}
    names = ("times", "written", "places", "keys", "types", "marks")
    columns = {name: column for name in names if (column := getattr(batch, name)) is not None}
    buffer = io.BytesIO()
    pl.DataFrame(columns).write_ipc(buffer)
    return {"events": np.frombuffer(buffer.getvalue(), np.uint8), "label": plain(batch.label)}


def from_held_events(arrays: Arrays) -> EventBatch | None:
    if "events" not in arrays:
        return None
    columns: dict[str, Any] = {
        own.name: own.to_numpy(writable=True) if own.name in ("times", "places", "marks") else own
        for own in pl.read_ipc(arrays["events"].tobytes())
    }
    return EventBatch(**columns, label=from_plain(arrays["label"]))
