"""All of a worker's keys in one table, and all its incidents in one list."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
import polars as pl

from streamhawkes.serve import Incident, KeyListQuery
from streamhawkes.stream.serving._lanes import LaneReader

_Value = TypeVar("_Value")

# What was worked out from all keys serves for so many seconds, or so many times as long as it took.
_FRESH_SECONDS, _FRESH_TIMES = 0.9, 10
# The feed gets the interpreter back between two such pieces.
_NAMES_A_PIECE = 1 << 12


class Cached(Generic[_Value]):
    """Call it for a value that is made anew only when the last has grown old."""

    def __init__(self, make: Callable[[], _Value]) -> None:
        self._make, self._good_until = make, -np.inf

    def __call__(self) -> _Value:
        if (began := time.monotonic()) >= self._good_until:
            self._value, ended = self._make(), time.monotonic()
            self._good_until = ended + max(_FRESH_SECONDS, _FRESH_TIMES * (ended - began))
        return self._value


class KeyTable:
    """Makes the table. From one time to the next it keeps the names, as they cost the most."""

    def __init__(self) -> None:
        self._pieces: dict[tuple[int | None, int], tuple[list[str | None], pl.DataFrame]] = {}

    def of(self, readers: list[LaneReader]) -> pl.DataFrame | None:
        """None if there is no key."""
        before, self._pieces, frames = self._pieces, {}, []
        for reader in readers:
            names, pieces = reader.stages.roster.names, []
            for first in range(0, len(names), _NAMES_A_PIECE):
                part, place = names[first : first + _NAMES_A_PIECE], (reader.partition, first)
                is_known = place in before and before[place][0] == part
                self._pieces[place] = before[place] if is_known else (part, _named(part))
                pieces.append(self._pieces[place][1])
            if pieces:
                frames.append(_with_figures(pl.concat(pieces), reader))
        return pl.concat(frames) if frames else None


def _named(names: list[str | None]) -> pl.DataFrame:
    keys = pl.Series(names, dtype=pl.String)
    return pl.DataFrame({"key": keys, "lowercase": keys.str.to_lowercase()})


def _with_figures(names: pl.DataFrame, reader: LaneReader) -> pl.DataFrame:
    slots = np.arange(len(names))
    counts, times, silences = reader.clocks(slots)
    figures = {
        "slot": slots,
        "seq": counts,
        "last_event": times,
        "staleness": reader.staleness(slots),
        **reader.deviations(slots, silences)._asdict(),
    }
    table = names.hstack(pl.DataFrame(figures, nan_to_null=True))
    table = table.with_columns(partition=pl.lit(reader.partition, pl.Int32))
    return table if counts.all() else table.filter(counts > 0)  # The other slots are free.


def page_of(table: pl.DataFrame, query: KeyListQuery) -> tuple[int, pl.DataFrame]:
    """How many keys match, and the page of them that is asked for."""
    if query.search:
        wanted = pl.Series([query.search]).str.to_lowercase().item()
        table = table.filter(table["lowercase"].str.contains(wanted, literal=True))
    descends = query.sort != "key" if query.order is None else query.order == "desc"
    first = pl.col(query.sort).abs() if query.sort == "deviation" else pl.col(query.sort)
    ordered = table.lazy().sort(
        [first.alias("first"), "key", "partition"],
        descending=[descends, False, False],
        nulls_last=True,
    )
    return len(table), ordered.slice(query.offset, query.limit).collect()


class IncidentIndex:
    """The open incidents and the recently closed ones, in the order of an `IncidentList`."""

    def __init__(self, readers: list[LaneReader]) -> None:
        self.open: list[Incident] = []
        closed: list[tuple[float, Incident]] = []
        for reader in readers:
            layer = reader.stages.keys.incidents
            if layer is None or not len(frame := layer.open_and_recent()):
                continue
            times, onsets = (
                reader.in_seconds(frame[name].to_numpy()) for name in ("time", "began")
            )
            rows = frame.select(name for name in frame.columns if name in Incident.model_fields)
            rows = rows.with_columns(
                time=pl.Series(reader.written(times)), began=pl.Series(reader.written(onsets))
            )
            for at, row in zip(times.tolist(), rows.iter_rows(named=True), strict=True):
                incident = Incident(partition=reader.partition, **row)
                if incident.status == "open":
                    self.open.append(incident)
                else:
                    closed.append((at, incident))
        self.open.sort(key=lambda incident: (bool(incident.part_of), -(incident.rarity or 0)))
        self.closed = [incident for _, incident in sorted(closed, key=lambda pair: -pair[0])]
        self._by_key: dict[tuple[int | None, str | None], list[Incident]] = defaultdict(list)
        for incident in self.open + self.closed:
            self._by_key[incident.partition, incident.key].append(incident)

    def of(self, partition: int | None, key: str | None) -> list[Incident]:
        """One key's, with an open one first."""
        return self._by_key.get((partition, key), [])
