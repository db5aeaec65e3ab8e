"""What was understood of an input, for a person to check before anything is fitted to it."""

import logging
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import counted, printable
from streamhawkes.io._batch import EventBatch
from streamhawkes.io._offline import Readable, read_whole
from streamhawkes.io._reading import Column, Reading, TimeColumns, Where, listing, quote
from streamhawkes.io._words import length, moment

_SHOWN = 5
# Of n gaps of a Poisson stream, the longest is about log(n) medians, far short of this.
_LONG = 30


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """How an input was read, from `inspect_events`. Lengths are in seconds if `unit` is ``"s"``.

    Attributes:
        source, events: the input's name, and how many events it has.
        columns: what the time, the key, the type and the mark are read from.
        first, last: the earliest and the latest time; dates are in UTC.
        tick: the clock's resolution: the largest length that divides every gap, or for plain
            numbers the smallest gap.
        ties: how many events have the time, the key and the type of another before them.
        order: "oldest first", "newest first" or "broken".
        out_of_order: how many are earlier than the one of their key in the row before.
        keys, types: how many events each has, the busiest first.
        long_gaps: the start and the length of the longest silences, if they stand out.
        notes, warnings: what was decided, and what is suspect.
        other_readings: the keywords of each reading that fits the rows less well, and its times.
    """

    source: str
    columns: dict[str, str]
    events: int
    unit: str | None
    first: str
    last: str
    span: float
    tick: float | None
    ties: int
    order: str
    out_of_order: int
    keys: dict[str, int]
    types: dict[str, int]
    long_gaps: list[tuple[str, float]]
    notes: list[str]
    warnings: list[str]
    other_readings: list[tuple[str, str]]

    def to_dict(self) -> dict[str, Any]:
        """The attributes, in a form that JSON can hold."""
        return asdict(self)

    def summary(self) -> str:
        """The attributes as a table for a terminal."""
        dated = self.unit is not None
        zone = " UTC" * (dated and self.first[4:5] == "-")
        rows = [
            ("events", f"{self.events:,}"),
            *self.columns.items(),
            ("first", self.first + zone),
            ("last", self.last + zone),
            ("span", length(self.span, dated) + " in the file's own unit" * (not dated)),
            ("tick", "none" if self.tick is None else length(self.tick, dated)),
            ("ties", f"{self.ties:,} ({self.ties / self.events:.0%})"),
            (
                "order",
                self.order + f" at {counted(self.out_of_order, 'row')}" * (self.order == "broken"),
            ),
        ]
        for name, counts in (("keys", self.keys), ("types", self.types)):
            if counts:
                shown = (f"{quote(label)} {count:,}" for label, count in counts.items())
                rows.append((name, f"{len(counts):,}: {listing(shown, _SHOWN)}"))
        gaps = [f"{length(size, dated)} after {start}" for start, size in self.long_gaps]
        others = [f"{outcome}, with {keywords}" for keywords, outcome in self.other_readings]
        lists = {
            "long gaps": gaps or ["none"],
            "decided": self.notes,
            "could be": others,
            "warning": self.warnings,
        }
        for name, lines in lists.items():
            rows += [("" if index else name, line) for index, line in enumerate(lines)]
        return "\n".join(
            map(printable, [self.source, *(f"  {name:<10} {text}" for name, text in rows)])
        )


def inspect_events(
    source: Readable,
    *,
    time: TimeColumns | None = None,
    key: Column | None = None,
    type: Column | None = None,
    mark: Column | None = None,
    where: Where | None = None,
    match: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
) -> Inspection:
    """Read an input, and say what was understood: its columns, span, order, ties and long gaps.

    The arguments are those of `read_events`. Nothing is logged.

    Returns:
        An `Inspection`. Print its `summary()`.

    >>> found = inspect_events([f"2024-01-02 09:{clock}" for clock in ("30:00", "30:05", "31:00")])
    >>> found.first, found.span, found.tick, found.order
    ('2024-01-02 09:30:00', 60.0, 5.0, 'oldest first')
    """
    reading = Reading(name="", quiet=True, **Reading.options_among(locals()))
    whole = read_whole(source, reading)[0]
    times, exact = np.sort(whole.times), whole.times.dtype.kind == "i"
    # Unsigned, a difference of more than 292 years does not overflow.
    steps = np.diff(times.view(np.uint64) if exact else times.clip(-8e307, 8e307))
    gaps, tick = steps / (1e9 if exact else 1), None
    if (moving := steps > 0).any():
        tick = float(np.gcd.reduce(steps) / 1e9 if exact else steps[moving].min())
    longest = np.argsort(-gaps, kind="stable")[: _SHOWN * bool(tick)]
    usual = max(np.median(gaps[moving]), np.sum(gaps) / moving.sum() / 2) if tick else 0
    falls, rises, ties = _order(whole)
    labels = {"key": reading.key, "type": reading.type, "mark": reading.mark}
    named = {role: f"column {quote(name)}" for role, name in labels.items() if name is not None}
    in_the_table = ("the time is", f"{len(whole):,} event")
    said = [pair for pair in reading.notes.items() if not pair[0].startswith(in_the_table)]
    return Inspection(
        source=reading.name,
        columns={"time": reading.time_columns, **named},
        events=len(whole),
        unit="s" if exact or reading.historic else None,
        first=moment(times[0], reading.historic),
        last=moment(times[-1], reading.historic),
        span=float(gaps.sum()),
        tick=tick,
        ties=ties,
        order="oldest first" if not falls else "newest first" if not rises else "broken",
        out_of_order=falls,
        keys=_counts(whole, "keys"),
        types=_counts(whole, "types"),
        long_gaps=[
            (moment(times[i], reading.historic), float(gaps[i]))
            for i in longest
            if gaps[i] / _LONG > usual
        ],
        notes=[note for note, level in said if level < logging.WARNING],
        warnings=[note for note, level in said if level >= logging.WARNING],
        other_readings=reading.alternatives[:_SHOWN],
    )


def _order(whole: EventBatch) -> tuple[int, int, int]:
    """How many events are before the last of their key, how many after it, and how many tie."""
    columns = {"time": whole.times, "key": whole.keys, "type": whole.types}
    frame = pl.DataFrame({name: column for name, column in columns.items() if column is not None})
    last = pl.col("time").shift() if whole.keys is None else pl.col("time").shift().over("key")
    counts = frame.select(falls=(pl.col("time") < last).sum(), rises=(pl.col("time") > last).sum())
    return counts.item(0, 0), counts.item(0, 1), len(frame) - frame.n_unique()


def _counts(whole: EventBatch, name: str) -> dict[str, int]:
    if (column := getattr(whole, name)) is None:
        return {}
    return dict(sorted(column.value_counts().iter_rows(), key=lambda pair: (-pair[1], pair[0])))
