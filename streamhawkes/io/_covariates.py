"""Reading covariates: a table of times and values, and those that come in a feed's own rows."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError
from streamhawkes.events import NANOSECONDS, Covariates, Events, not_a_number
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._reading import Reading, listing, quote
from streamhawkes.io.columns import fold, label_of, values_of
from streamhawkes.io.times import GROUPED

_log = logging.getLogger(__name__)

_MOST_COLUMNS = 64


def covariate_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Names that were given as a list, or as one string with commas; each once."""
    names = given.split(",") if isinstance(given, str) else given or ()
    if not isinstance(names, Iterable) or not all(names := [str(n).strip() for n in names]):
        raise InputError(f"covariate is {given!r}; give the names of columns")
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class CovariateTable:
    """Values by time, for all keys or for each.

    Attributes:
        name: the table, as messages name it.
        names, values, words: as in `Covariates`.
        times: as in `EventBatch`. Each key's are together, and in order.
        spans: the first row of each key, and the row after its last; None if it has no keys.
    """

    name: str
    names: tuple[str, ...]
    times: NDArray[Any]
    values: Floats
    words: Mapping[str, Mapping[float, str]]
    spans: Mapping[str, tuple[int, int]] | None

    @classmethod
    def of(
        cls, rows: EventBatch, reading: Reading, wanted: Sequence[str], key: str | int | None
    ) -> "CovariateTable":
        """From all the columns of a table, those that are wanted; by default all that there are."""
        assert rows.columns is not None
        frame, name = rows.columns, reading.name
        of_keys = _named(frame.columns, key) or _named(frame.columns, "key")
        keys = None if of_keys is None else frame[of_keys].cast(pl.String)
        taken = {*reading.time_names, "time", "date", of_keys}
        offered = [column for column in frame.columns if column not in taken]
        sources = {n: found for n in wanted or offered if (found := _named(offered, n)) is not None}
        names = list(sources)
        if not 0 < len(names) <= _MOST_COLUMNS:
            raise InputError(
                f"{name} has {listing(map(quote, offered)) or 'no column'} beside its time; "
                f"`covariate` must name from 1 to {_MOST_COLUMNS} columns of `covariates`"
            )
        order, spans = np.argsort(rows.times, kind="stable"), None
        if keys is not None:
            if keys.has_nulls():
                raise InputError(f"{rows.where(keys.is_null().arg_true()[0])}: it has no key")
            order = order[np.argsort(keys.rank("dense").to_numpy()[order], kind="stable")]
            runs = keys.gather(order).rle().struct.unnest()
            ends = runs["len"].cum_sum()
            spans = dict(
                zip(runs["value"], zip(ends - runs["len"], ends, strict=True), strict=True)
            )
        read = {column: values_of(frame[column]) for column in offered}
        times, words = rows.times[order], {column: read[column][1] for column in offered}
        may_have_keys = keys is None and (key is not None or any(words.values()))
        if may_have_keys and 3 * np.sum(np.diff(times) == 0) > len(times):
            _log.warning(
                "%s has several rows for one time, of which the last holds; if they are for "
                "different keys, name their column as `key` does", name,
            )  # fmt: skip
        for column in sources.values():
            _doubt_commas(name, frame[column])
        values = np.column_stack([read[column][0][order] for column in sources.values()])
        return cls(name, tuple(names), times, values, {n: words[sources[n]] for n in names}, spans)

    def require_numbers(self, names: Iterable[str]) -> None:
        """Refuse text in any of these columns."""
        for name in names:
            for word in self.words.get(name, {}).values():
                raise InputError(f"{self.name}: {not_a_number(name, word)}")

    def times_like(self, *, dated: bool) -> NDArray[Any]:
        """The times as nanoseconds, with plain numbers taken as seconds; or as plain numbers."""
        if dated == (self.times.dtype.kind == "i"):
            return self.times
        if not dated:
            raise InputError(f"{self.name} has dates, and the events have plain numbers for times")
        return np.asarray(np.rint(self.times.clip(-4e9, 4e9) * NANOSECONDS), np.int64)

    def span_of(self, key: object) -> tuple[int, int]:
        """A key's rows. It has none if the table is by key and lacks it."""
        if self.spans is None:
            return 0, len(self.times)
        if key is None:
            raise InputError(f"{self.name} has values by key, and the events have no `key`")
        return self.spans.get(str(key), (0, 0))

    def for_events(self, key: object, events: Events) -> Covariates:
        """A key's values, on the axis of its events."""
        rows = slice(*self.span_of(key))
        times = self.times[rows]
        if events.unit == "s" and abs(events.origin_ns) < 2**63:
            times = (self.times_like(dated=True)[rows] - events.origin_ns) / NANOSECONDS
        elif events.unit == "s":  # The events began before nanoseconds reach.
            times = times / (NANOSECONDS if times.dtype.kind == "i" else 1) - events.origin_ns / 1e9
        else:
            times = self.times_like(dated=False)[rows]
        return Covariates(self.names, times, self.values[rows], self.words)


def _named(columns: Sequence[str], name: str | int | None) -> str | None:
    """The column of exactly that name, or else of that name in any case."""
    if not isinstance(name, str):
        return None
    return name if name in columns else next((c for c in columns if fold(c) == fold(name)), None)


def _doubt_commas(table: str, cells: pl.Series) -> None:
    """Warn if every number with a comma is like 1,234, so that none shows what a comma marks."""
    if cells.dtype == pl.String:
        with_commas = cells.filter(cells.str.contains(r"\d,\d"))
        if len(with_commas) and with_commas.str.contains(GROUPED).all():
            _log.warning(
                "%s has %s in column %s, whose comma is taken to mark decimals; if it marks "
                "thousands, leave it out", table, quote(with_commas[0]), quote(cells.name),
            )  # fmt: skip


def with_feed_values(events: Events, rows: EventBatch, reading: Reading) -> Events:
    """The events with the covariates of all their stream's rows, which are in order."""
    assert rows.columns is not None
    names, origin = tuple(reading.covariate), events.origin_ns
    values = rows.columns.select(map(label_of, names)).to_numpy(order="c", writable=True)
    times = rows.times - origin / 1e9 if reading.historic else rows.times
    times = (times - origin) / NANOSECONDS if times.dtype.kind == "i" else times
    return replace(events, covariates=Covariates(names, times, values, reading.words, names))


def with_table(events: Events, key: object, table: CovariateTable | None) -> Events:
    """The events with a table's covariates too."""
    if table is None:
        return events
    return replace(events, covariates=table.for_events(key, events).joined(events.covariates))
