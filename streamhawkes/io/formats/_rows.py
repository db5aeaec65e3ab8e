"""The chosen columns of any input, and their checks."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.events import as_text
from streamhawkes.io._reading import BadRow, refuse
from streamhawkes.io.columns import Choice
from streamhawkes.io.formats._lines import Block
from streamhawkes.io.times import GROUPED, NUMBER

BATCH_ROWS = 65_536
FEW_ROWS = 16
"""Up to this many events, the calls of polars and of a thread cost more than the work."""
MAX_NAME = 1024
_MARK = re.compile(r"-?\d{1,30}(?:\.\d+)?(?:e-?\d\d?)?", re.ASCII)


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of an input.

    Attributes:
        frame: the columns that `choice` uses, each named by its index.
        places: the line, row or item number of each row.
        damaged: whether a cell may hold U+FFFD for bytes that could not be decoded.
        semicolons: whether semicolons part the fields, as they do where commas mark decimals.
        block: the lines that they were read from, if there are any.
        part: the file that they are from, where the input has several.
    """

    frame: pl.DataFrame
    places: Ints
    choice: Choice
    damaged: bool = False
    semicolons: bool = False
    block: Block | None = None
    part: str | None = None

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, frame=self.frame[rows], places=self.places[rows])

    def without(self, rows: Ints) -> Self:
        end = int(rows.max()) + 1
        keep = np.ones(end, bool)
        keep[rows] = False
        frame = pl.concat([self.frame[:end].filter(pl.Series(keep)), self.frame[end:]])
        return replace(self, frame=frame, places=np.r_[self.places[:end][keep], self.places[end:]])

    def shown(self, row: int) -> str:
        """A row as it was written; or else its chosen fields, as JSON."""
        if self.block is not None:
            return self.block.line_at(self.places[row])
        names = [self.choice.names[int(index)] or int(index) + 1 for index in self.frame.columns]
        # Only as physical numbers can dates that are out of range leave polars.
        cells = self.frame[row].select(pl.all().to_physical()).row(0)
        return json.dumps(dict(zip(names, cells, strict=True)), default=str, ensure_ascii=False)

    def column(self, index: int) -> pl.Series:
        return self.frame.get_column(str(index))

    def text(self, index: int) -> pl.Series:
        return self.column(index).cast(pl.String)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        frame = pl.concat([part.frame for part in parts], how="vertical_relaxed")
        places = np.concatenate([part.places for part in parts])
        return replace(parts[-1], frame=frame, places=places, block=None)

    def among(self, allowed: list[list[str]]) -> Self:
        """The rows that pass `where`, and the others that bring a covariate's value."""
        if not allowed:
            return self
        keep = self.passing(allowed)
        for index in self.choice.covariates.values():
            keep |= (self.text(index).fill_null("") != "").to_numpy()
        return replace(self, frame=self.frame.filter(pl.Series(keep)), places=self.places[keep])

    def passing(self, allowed: list[list[str]]) -> NDArray[np.bool_]:
        """Which rows have one of the allowed values in each column of `where`."""
        passes = np.ones(len(self), bool)
        for index, values in zip(self.choice.where, allowed, strict=True):
            passes &= _is_among(self.text(index), values).to_numpy()
        return passes

    def labelled(self, are_events: NDArray[np.bool_]) -> Self:
        """The rows with a stand-in for the type, mark and amount of each that is no event."""
        choice = self.choice
        names = {str(i) for i in (choice.type, choice.mark, choice.amount) if i is not None}
        is_event = pl.lit(pl.Series(are_events))
        each = (pl.when(is_event).then(pl.col(name)).otherwise(1).alias(name) for name in names)
        return replace(self, frame=self.frame.with_columns(each))

    def whole(self) -> pl.DataFrame:
        """The rows under their own names; a column whose name is missing or taken has its number.

        A time without a name gets one by which a reader will know it.
        """
        if self.choice.kept:
            return pl.DataFrame({name: self.column(i) for name, i in self.choice.kept.items()})
        names: dict[str, int] = {}
        parts = zip(reversed(self.choice.time), ("time", "date"), strict=False)
        for_time = {index: name for index, name in parts if name not in self.choice.names}
        for index in self.choice.used:
            name = self.choice.names[index] or for_time.get(index)
            names[name if name and name not in names else str(index + 1)] = index
        return pl.DataFrame({name: self.column(index) for name, index in names.items()})

    def names(self, index: int | None, what: str) -> pl.Series | None:
        """The keys or the types, as text."""
        if index is None:
            return None
        self.require(index, what)
        names = self.text(index).alias(what)
        problem = (
            f"is longer than the limit of {MAX_NAME:,} bytes for a {what}; pass another `{what}`"
        )
        refuse(names.str.len_bytes().to_numpy() > MAX_NAME, names, problem)
        return names

    def marks(self, index: int, what: str) -> Floats:
        self.require(index, what)
        values = numbers = self.column(index)
        if not values.dtype.is_numeric():
            self.require_clear_commas(index)
            numbers = self.text(index).str.replace(",", ".", literal=True)
        marks = numbers.cast(pl.Float64, strict=False).to_numpy(writable=True)
        problem = f"is not a finite {what}; correct it, or pass another `{what}`"
        refuse(~np.isfinite(marks), values, problem)
        return marks

    def require_clear_commas(self, index: int) -> None:
        """Refuse a number such as 1,234, unless the file shows that its commas mark decimals."""
        if not (self.semicolons or self.column(index).dtype.is_numeric()):
            text = self.text(index)
            doubt = "has a comma that may mark decimals or thousands; leave it out, or use a point"
            refuse(text.str.contains(GROUPED).fill_null(False).to_numpy(), text, doubt)

    def require(self, index: int, what: str) -> None:
        """Refuse a row that has nothing in this column."""
        column = self.column(index)
        if has_gaps(column):
            empty = column.fill_null("") == "" if column.dtype == pl.String else column.is_null()
            filled = json.dumps(
                {self.choice.names[index] or str(index + 1): "*"}, ensure_ascii=False
            )
            problem = (
                f"there is no {what} in {self.choice.title(index)}; fill it in, leave such rows "
                f"out with `where={filled}`, or pass `{what}` with another of "
                f"{self.choice.describe()}"
            )
            bad = np.flatnonzero(empty.to_numpy())
            raise BadRow(int(bad[0]), problem, bad)


def usual_names(what: str, cells: tuple[str, ...]) -> pl.Series | None:
    """`Rows.names` for a few cells that no check could refuse; or else None."""
    for cell in cells:
        if not (cell and 4 * len(cell) <= MAX_NAME and cell.isprintable() and cell == cell.strip()):
            return None
    return pl.Series(what, cells, pl.String)


def usual_marks(cells: Sequence[str]) -> Floats | None:
    """`Rows.marks` for a few cells that no check could refuse; or else None."""
    if not all(cell and _MARK.fullmatch(cell) for cell in cells):
        return None
    return np.array([float(cell) for cell in cells])


def sort_of(value: object) -> object:
    """A key that is equal for Python values that can share one polars column."""
    return type(value), getattr(value, "tzinfo", None) is None


def has_gaps(column: pl.Series) -> bool:
    """Whether any cell is null or empty."""
    return column.has_nulls() or (column.dtype == pl.String and column.str.len_bytes().min() == 0)


def allowed_texts(values: object) -> list[str]:
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return [as_text(value).strip() for value in several]


def _is_among(column: pl.Series, allowed: list[str]) -> pl.Series:
    """Which cells equal an allowed value, as text or as a number. "*" is any but the empty one."""
    column = column.fill_null("")
    keep = column.is_in(allowed)
    if "*" in allowed:
        keep |= column != ""
    numbers = [float(text.replace(",", ".")) for text in allowed if NUMBER.fullmatch(text)]
    # Longer integers, such as order numbers, would be equal as floats when they are not.
    if numbers := [number for number in numbers if abs(number) < 2**53]:
        cells = column.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        keep |= cells.is_in(numbers).fill_null(False)
    return keep
