"""Records as they are made. They become a data frame only when one is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from math import isfinite
from typing import Any, Self

import numpy as np
import polars as pl

from streamhawkes._base import Floats, Ints
from streamhawkes.io import DeadLetter, RecordBatch, join_frames
from streamhawkes.io.formats import FEW_ROWS
from streamhawkes.stream.records._fields import Fields


@dataclass(slots=True, eq=False)
class RecordPiece:
    """Some records. What is unknown or infinite comes out as null.

    Attributes:
        values: those of the records' `Columns`.
        types, codes: the names of the types, and each record's index into them. The total's is one
            past their end.
        keep, kept: the names of the input's columns to copy; and those columns, but for ticks.
        places: if the records are those of events alone, the events' places in their source.
    """

    fields: Fields
    values: Floats
    keys: pl.Series | None
    seq: Ints
    time: pl.Series
    types: Sequence[str]
    codes: Ints | None
    keep: Sequence[str]
    kept: pl.DataFrame | None
    places: Ints | None = None

    def __len__(self) -> int:
        return len(self.seq)

    def form(self) -> tuple[bool, Fields, pl.DataType]:
        """Whether it has keys and no labels, as that of ticks; its fields; and its times' type."""
        is_plain = self.keys is not None and self.codes is None and self.kept is None
        return is_plain, self.fields, self.time.dtype

    def with_total(self, after: Ints, values: Floats, seq: Ints | int) -> Self:
        """With a record of the total after each of these rows, at its time and with a null key."""
        rows = np.insert(np.arange(len(self)), after + 1, after)
        of_keys = pl.Series(rows).scatter(after + 1 + np.arange(len(after)), None)
        return replace(
            self,
            values=np.insert(self.values, after + 1, values, axis=1),
            keys=None if self.keys is None else self.keys.gather(of_keys),
            seq=np.insert(self.seq, after + 1, seq),
            time=self.time[rows],
            places=None,
            codes=None if self.codes is None else np.insert(self.codes, after + 1, len(self.types)),
            kept=None if self.kept is None else self.kept.select(pl.all().gather(of_keys)),
        )

    def identity(self) -> pl.DataFrame:
        return _frame([self._column(name) for name in ("key", "seq", "time")])

    def frame(self) -> pl.DataFrame:
        columns = {name: self._column(name) for name in self.fields.columns}
        for name in self.keep:
            label = f"input.{name}" if name in columns else name
            columns[label] = (self._nulls() if self.kept is None else self.kept[name]).alias(label)
        return _frame(list(columns.values()))

    def dicts(self) -> list[dict[str, Any]]:
        """The rows of `frame`."""
        if self.keep:
            return self.frame().to_dicts()
        fields, seq, none = self.fields, self.seq.tolist(), [None] * len(self.seq)
        keys = none if self.keys is None else self.keys.to_list()
        names = [*self.types, None]
        types = none if self.codes is None else [names[code] for code in self.codes.tolist()]
        times, records = self.time.to_list(), []
        for row, values in enumerate(self.values.T.tolist()):
            known = {"key": keys[row], "seq": seq[row], "time": times[row], "type": types[row]}
            for name, value in zip(fields.computed, values, strict=True):
                known[name] = value if isfinite(value) else None
            for name, words in fields.discrete.items():
                if (value := known[name]) is not None:
                    known[name] = words[int(value)] if words else int(value)
            records.append({name: known[name] for name in fields.columns})
        return records

    def _column(self, name: str) -> pl.Series:
        if name == "key":
            return (self._nulls() if self.keys is None else self.keys).alias(name)
        if name == "seq":
            return pl.Series(name, self.seq)
        if name == "time":
            return self.time.alias(name)
        if name == "type":
            if self.codes is None:
                return self._nulls().alias(name)
            return pl.Series(name, [*self.types, None])[self.codes]
        values = self.values[self.fields.computed[name]]
        if np.count_nonzero(finite := np.isfinite(values)) == len(values):
            column = pl.Series(name, values)
        else:
            column = pl.Series(name, np.where(finite, values, np.nan), nan_to_null=True)
        if words := self.fields.discrete.get(name):
            return pl.Series(name, words).gather(column.cast(pl.UInt32))
        return column.cast(pl.Int64) if name in self.fields.discrete else column

    def _nulls(self) -> pl.Series:
        return _NULL.new_from_index(0, len(self))


class Records(RecordBatch):
    """A `RecordBatch` whose frames are built when they are read. For a lone event, few are."""

    _pieces: Sequence[RecordPiece] = ()

    @classmethod
    def of(
        cls,
        pieces: Sequence[RecordPiece],
        position: Any,
        letters: Sequence[DeadLetter],
        incidents: pl.DataFrame | None,
    ) -> Self:
        """At least one piece. Many records get their frame now, on the thread that made them."""
        records = object.__new__(cls)
        vars(records).update(_pieces=pieces, position=position, dead_letters=tuple(letters))
        vars(records).update(incidents=incidents)
        if len(pieces) > 1 or len(pieces[0]) > FEW_ROWS:
            _ = records.frame
        return records

    @cached_property
    def frame(self) -> pl.DataFrame:
        return _joined([piece.frame() for piece in _fewer(self._pieces)])

    @cached_property
    def identity(self) -> pl.DataFrame:
        return _joined([piece.identity() for piece in _fewer(self._pieces)])

    @property
    def size(self) -> int:
        return len(self.frame) if "frame" in vars(self) else len(self._pieces[0])

    def dicts(self, first: int, most: int) -> list[dict[str, Any]]:
        """At most so many rows of `frame`."""
        if "frame" in vars(self):
            return self.frame.slice(first, most).to_dicts()
        return self._pieces[0].dicts()[first : first + most]

    def __reduce__(self) -> tuple[Any, ...]:
        names = ("frame", "position", "identity", "dead_letters", "incidents")
        return object.__new__, (RecordBatch,), {name: getattr(self, name) for name in names}


_NULL = pl.Series([None], dtype=pl.String)


def _frame(columns: list[pl.Series]) -> pl.DataFrame:
    # The constructor takes three times as long over a lone record.
    return columns[0].to_frame().hstack(columns[1:], in_place=True)


def _fewer(pieces: Sequence[RecordPiece]) -> Iterator[RecordPiece]:
    """Those of ticks as one, since a frame costs as much as some hundreds of its rows."""
    for (is_plain, *_), group in groupby(pieces, RecordPiece.form):
        first, *others = alike = list(group)
        if not (others and is_plain):
            yield from alike
            continue
        yield replace(
            first,
            values=np.hstack([piece.values for piece in alike]),
            keys=pl.concat([piece.keys for piece in alike if piece.keys is not None], rechunk=True),
            seq=np.concatenate([piece.seq for piece in alike]),
            time=pl.concat([piece.time for piece in alike], rechunk=True),
        )


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return frames[0] if len(frames) == 1 else join_frames(frames)
