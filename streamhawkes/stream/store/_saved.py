"""The stored form of a state: a head, and a record for each key.

As one piece, it is a line with a checksum, a line of JSON, and arrays without pickle.
"""

import hashlib
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Arrays, InputError, nested, part_of
from streamhawkes.io import EventBatch
from streamhawkes.stream.store._records import from_records, to_records

FORMAT = 3
_RECORDS_AT_ONCE = 1 << 14


class DamagedStateError(InputError):
    """A stored state's bytes are not those that were written."""


class StoredKeys(NamedTuple):
    """Some keys as columns. Their label says what their models' states were made for."""

    names: Sequence[str | None]
    label: str
    arrays: Arrays

    def records(self) -> Iterator[tuple[str | None, bytes]]:
        return zip(self.names, to_records(self.label, self.arrays, len(self.names)), strict=True)


@dataclass(frozen=True, eq=False)
class Saved:
    """A processor's state; or without the keys, its head.

    Attributes:
        settings: those that made it.
        notes: its owner's, such as positions.
        arrays: what belongs to no one key. In format 1 they hold the keys too.
    """

    settings: dict[str, Any]
    notes: dict[str, Any]
    arrays: Arrays
    keys: list[StoredKeys] = field(default_factory=list)
    format: int = FORMAT

    def add_records(self, records: Iterable[tuple[str | None, bytes]]) -> None:
        records = iter(records)
        while some := list(islice(records, _RECORDS_AT_ONCE)):
            for numbers, label, arrays in from_records(record for _, record in some):
                self.keys.append(StoredKeys([some[k][0] for k in numbers], label, arrays))

    def to_bytes(self) -> bytes:
        arrays, buffer = self.arrays, io.BytesIO()
        if self.keys:
            records = {name: record for piece in self.keys for name, record in piece.records()}
            index = plain([[name, len(record)] for name, record in records.items()])
            whole = np.frombuffer(b"".join(records.values()), np.uint8)
            arrays = {**arrays, "index": index, "records": whole}
        head = {"settings": self.settings, **self.notes, "arrays": list(arrays)}
        buffer.write(json.dumps(head).encode() + b"\n")
        for array in arrays.values():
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
        if version not in range(1, FORMAT + 1):
            raise InputError(
                f"{name} has format {version}, and this streamhawkes reads formats 1 to {FORMAT}; "
                "run the version that wrote it"
            )
        buffer = io.BytesIO(body)
        notes = json.loads(buffer.readline())
        arrays = {part: np.load(buffer, allow_pickle=False) for part in notes.pop("arrays")}
        saved = cls(notes.pop("settings"), notes, arrays, format=version)
        if "index" in arrays:
            records = io.BytesIO(arrays.pop("records").data)
            saved.add_records((key, records.read(n)) for key, n in from_plain(arrays.pop("index")))
        return saved

    def require(self, settings: Mapping[str, Any], name: str, remedy: str) -> None:
        """Refuse a state for which any of these settings was another, and name them."""
        changes = [
            f"`{key}={_shown(self.settings.get(key))}` (now {_shown(now)})"
            for key, now in json.loads(json.dumps(settings)).items()
            if self.settings.get(key) != now
        ]
        if changes:
            raise InputError(
                f"{name} was made with {' and '.join(changes)}, which changes what an event is; "
                f"go back to that, or {remedy}"
            )


def _shown(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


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
    if batch.columns is not None:
        columns["columns"] = batch.columns.to_struct()
    buffer = io.BytesIO()
    pl.DataFrame(columns).write_ipc(buffer)
    return {"events": np.frombuffer(buffer.getvalue(), np.uint8), "label": plain(batch.label)}


def from_held_events(arrays: Arrays) -> EventBatch | None:
    if "events" not in arrays:
        return None
    columns: dict[str, Any] = pl.read_ipc(arrays["events"].tobytes()).to_dict()
    for name in columns.keys() & {"times", "places", "marks"}:
        columns[name] = columns[name].to_numpy(writable=True)
    if "columns" in columns:
        columns["columns"] = columns["columns"].struct.unnest()
    return EventBatch(**columns, label=from_plain(arrays["label"]))


def keep_in_held_events(arrays: Arrays, names: list[str]) -> None:
    """Give all held events these columns of the input. One that was not kept is null."""
    # Only held events have a label. Some stages have a count that is named "events" too.
    for stage in [name.removesuffix("/label") for name in arrays if name.endswith("/label")]:
        batch = from_held_events(part_of(arrays, stage))
        assert batch is not None
        had = pl.DataFrame() if batch.columns is None else batch.columns
        blank = pl.Series(dtype=pl.String).clear(len(batch))
        columns = pl.DataFrame({name: had.get_column(name, default=blank) for name in names})
        arrays |= nested({stage: held_events(replace(batch, columns=columns if names else None))})
