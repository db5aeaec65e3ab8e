"""The input's columns that travel with its events, to be copied to records or read as numbers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from streamhawkes._base import Floats, InputError
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.stream.covariates import CovariatePlan, events_among

# Totals of larger amounts, and their squares, could overflow.
_LARGEST = 1e100


class Carried:
    """Picks those columns out of a batch, and finds the rows whose numbers cannot be used.

    Args:
        keep: the columns to copy.
        numbers: for each keyword that names a column of amounts, that column, by name or number.
        covariates: those of the run, some of which may be columns of the feed.
        tolerant: whether rows without such a column are refused one by one, and are no error.

    Attributes:
        names: those of a batch's columns once it has been through `select`.
        amounts: those among them that have the `numbers`.
    """

    def __init__(
        self,
        keep: list[str],
        numbers: Mapping[str, str | int | None],
        covariates: CovariatePlan | None,
        *,
        tolerant: bool,
    ) -> None:
        self._keep, self._tolerant, self._covariates = keep, tolerant, covariates
        self._numbers = {word: str(name) for word, name in numbers.items() if name is not None}
        self.amounts = [*map(_label, self._numbers)]
        self.names = [*keep, *self.amounts, *(covariates.labels if covariates else ())]

    def select(self, batch: EventBatch) -> tuple[EventBatch, dict[int, DeadLetter]]:
        """The events with only these columns, and those of them that are refused, by row."""
        if not self.names:
            return batch if batch.columns is None else replace(batch, columns=None), {}
        values_known, refused = self._covariates.select(batch) if self._covariates else ([], {})
        if (columns := batch.columns) is None:
            word = "keep" if self._keep else next(iter(self._numbers))
            raise InputError(f"this source does not pass its columns on; leave out `{word}`")
        if missing := [name for name in self._keep if name not in columns]:
            raise InputError(f"{batch.where(0)}: {_absence(columns, missing[0], 'keep')}")
        chosen, events = [columns[name] for name in self._keep], events_among(batch)
        for word, name in self._numbers.items():
            # The reader of a table has made numbers of them already.
            if (written := columns.get_column(_label(word), default=None)) is None:
                written = _find(columns, name)
            if written is None:
                if not self._tolerant:
                    raise InputError(f"{batch.where(0)}: {_absence(columns, name, word)}")
                written = pl.Series(dtype=pl.String).clear(len(batch))
            chosen.append(amounts := _as_floats(written).alias(_label(word)))
            values = amounts.to_numpy()
            unusable = np.flatnonzero(~((values >= 0) & (values <= _LARGEST)))
            for row in (unusable if events is None else np.intersect1d(unusable, events)).tolist():
                found = "missing" if written[row] in (None, "") else repr(written[row])
                problem = f"the column {name!r} is {found}; `{word}` takes numbers from 0 to 1e100"
                refused[row] = batch.dead_letter(row, "malformed", problem)
        return replace(batch, columns=pl.DataFrame([*chosen, *values_known])), refused

    def numbers(self, batch: EventBatch) -> dict[str, Floats]:
        """The amounts of selected events. One that was held by a run without the column has 0."""
        if (columns := batch.columns) is None:
            return {}
        each = ((word, columns[_label(word)].cast(pl.Float64)) for word in self._numbers)
        return {word: amounts.fill_null(0).to_numpy(writable=True) for word, amounts in each}


def _label(word: str) -> str:
    """`keep` splits its names at commas, so no kept column is named like this."""
    return f"amounts,{word}"


def _find(columns: pl.DataFrame, name: str) -> pl.Series | None:
    """The column of exactly that name; or else of that name in any case; or else that number."""
    for same in (str, str.casefold):
        for other in columns.columns:
            if same(other) == same(name):
                return columns[other]
    is_place = name.isdecimal() and 1 <= int(name) <= columns.width
    return columns.to_series(int(name) - 1) if is_place else None


def _as_floats(written: pl.Series) -> pl.Series:
    """Null where there is no number."""
    if not written.dtype.is_numeric():
        written = written.cast(pl.String).str.strip_chars()
    return written.cast(pl.Float64, strict=False)


def _absence(columns: pl.DataFrame, name: str, word: str) -> str:
    names = ", ".join(map(repr, columns.columns[:30]))
    return f"there is no column {name!r} for `{word}`; choose from {names}"
