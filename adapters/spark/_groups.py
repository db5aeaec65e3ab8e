"""Before the shuffle: the events in parcels, which are rows that each hold one group's events."""

import io
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from pyspark import TaskContext

from streamhawkes.io import Decoder, EventBatch

PARCELS = "group string, events binary, latest binary"
GROUP = "\0"
"""What the name of a group of keys begins with. Any other name is that of one key."""

# The first release had a group for each key, and its checkpoints must go on so. A query is not told
# its checkpoint, but Spark restores this setting from there, and pays no heed to its value's case.
# So a capital marks the checkpoints that have groups of keys.
_MARKER = "spark.sql.streaming.multipleWatermarkPolicy"
_ROWS_AT_ONCE = 1 << 18
# So many of a micro-batch's latest events go to every group, and no key has more of them than this.
_LATEST, _LATEST_A_KEY = 256, 64


def mark_new_checkpoints(session: Any) -> None:
    session.conf.set(_MARKER, session.conf.get(_MARKER).capitalize())


def group_of(key: str | None, groups: int) -> str:
    return f"{GROUP}{zlib.crc32((key or '').encode()) % groups}"


@dataclass(frozen=True)
class Packer:
    """Packs the rows of one of Spark's partitions, which have their key in the column ``group``.

    Attributes:
        read: the options by which the rows are read.
        inputs: those of them that a checkpoint must agree with.
        clocked: whether a group must hear how far the feed is when it has no event itself.
    """

    read: dict[str, Any]
    inputs: dict[str, Any]
    groups: int
    clocked: bool
    streaming: bool

    def __call__(self, batches: Iterable[Any]) -> Iterator[Any]:
        marker = TaskContext.get().getLocalProperty(_MARKER) or ""
        grouped = self.read["key"] and (marker.istitle() or not self.streaming)
        latest = []
        for rows in _joined(batches):
            names = rows["group"]
            if grouped:
                keys = names.fill_null("").unique()
                groups = [group_of(key, self.groups) for key in keys]
                names = names.fill_null("").replace_strict(keys, groups)
                latest += [self.latest(rows)] if self.clocked else []
            parts = rows.with_columns(to=names).partition_by("to", as_dict=True, include_key=False)
            yield _parcels([(name, _pack(part), None) for (name,), part in parts.items()])
        if latest:
            packed = _pack(self.latest(pl.concat(latest)))
            yield _parcels([(f"{GROUP}{k}", None, packed) for k in range(self.groups)])
        if self.read["key"] and self.streaming:
            # The first group checks that its checkpoint has the groups that this query has.
            yield _parcels([(f"{GROUP}0", None, None if grouped else b"")])

    def latest(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The few with the latest times."""
        batch = Decoder("", "row", **self.read).rows(rows)
        ordered = rows.select(pl.all().gather(batch.places[in_order(batch)] - 1))
        later = pl.int_range(pl.len()).reverse().over("group")
        return ordered.filter(later < _LATEST_A_KEY).tail(_LATEST)


def in_order(batch: EventBatch) -> Any:
    """By time; and as Spark gives rows in no fixed order, ties by key, type, mark and numbers."""
    amounts = None if batch.columns is None else batch.columns.get_column("sum", default=None)
    labels = [
        column.rank("dense").to_numpy()
        for column in (amounts, batch.types, batch.keys)
        if column is not None
    ]
    covariates = (pl.DataFrame() if batch.columns is None else batch.columns).select(pl.col(float))
    marks = [] if batch.marks is None else [batch.marks]
    return np.lexsort([*(column.to_numpy() for column in covariates), *marks, *labels, batch.times])


def unpack(parcels: Iterable[bytes | None]) -> list[pl.DataFrame]:
    return [
        pl.read_ipc_stream(io.BytesIO(parcel))
        for parcel in parcels
        if isinstance(parcel, bytes) and parcel
    ]


def _pack(rows: pl.DataFrame) -> bytes:
    # In the oldest form, a part does not carry the texts of the frame that it was cut from.
    rows.write_ipc_stream(buffer := io.BytesIO(), compat_level=pl.CompatLevel.oldest())
    return buffer.getvalue()


def _parcels(rows: list[tuple[Any, bytes | None, bytes | None]]) -> Any:
    import pyarrow as pa

    schema = pa.schema({"group": pa.string(), "events": pa.binary(), "latest": pa.binary()})
    return pa.record_batch(list(zip(*rows, strict=True)), schema=schema)


def _joined(batches: Iterable[Any]) -> Iterator[pl.DataFrame]:
    frames: list[pl.DataFrame] = []
    for batch in batches:
        frames += [pl.DataFrame(batch)] if batch.num_rows else []
        if sum(map(len, frames)) >= _ROWS_AT_ONCE:
            yield pl.concat(frames)
            frames = []
    if frames:
        yield pl.concat(frames)
