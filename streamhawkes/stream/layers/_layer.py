"""The contract of a layer: what it is told, what it declares, and what it may change."""

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.events import NANOSECONDS, Schedule, as_stamps
from streamhawkes.filters import AFTER, Arrivals
from streamhawkes.model import Clock, Fleet
from streamhawkes.stream._options import Options
from streamhawkes.stream.layers._slot_array import SlotArray
from streamhawkes.stream.order import Timeline

RecentEvents: TypeAlias = Callable[[Ints], Iterator[tuple[Ints, Arrivals]]]
"""Gives some keys' last events in pieces, each with every event's index into those slots."""

_PERCENTILE = re.compile(r"(?<=_q)\d+(\.\d+)?(?=$|_by_type$)")


class RunSettings(NamedTuple):
    """What a layer may know of its run.

    Attributes:
        fields: the names of those that the records have.
        horizons: those that the user gave, perhaps none.
        clock: the run's time unit and opening hours, if it has any. `timeline` applies them.
        local: the table of its local time or opening hours; None for UTC.
        fleet: the models from which the keys start; None if they start from nothing.
    """

    options: Options
    fields: tuple[str, ...]
    horizons: tuple[float, ...]
    clock: Clock | None
    timeline: Timeline
    local: Schedule | None
    fleet: Fleet | None
    is_learning: bool

    @property
    def types(self) -> tuple[str, ...]:
        return () if self.fleet is None else self.fleet.types

    @property
    def is_binned(self) -> bool:
        """Whether each row is a bin of counts. There is then no model."""
        return self.options.count is not None

    @property
    def hour(self) -> float:
        """A 24th of a day, or of a regular session, in open time."""
        return 3600.0 if self.local is None else self.local.day / 24

    def local_hours(self, times: NDArray[Any]) -> Floats | None:
        """Times as a rhythm takes them, in such hours since 1970; None if they have no dates."""
        if times.dtype.kind != "i":
            if self.local is None or not self.local.pauses:
                return None
            times = as_stamps(times)
        local = times if self.local is None else self.local.axis(times)
        # Whole hours are taken out first, so that a time on the stroke stays on it.
        hours, rest = np.divmod(local, round(self.hour * NANOSECONDS))
        return np.asarray(hours + rest / (self.hour * NANOSECONDS))


class Field(NamedTuple):
    """The form of a field in the records.

    Attributes:
        by_horizon, by_type: whether it has a column for each horizon, and for each type.
        is_whole: whether it holds whole numbers.
        words: if it is text, the words that its values 0, 1, ... stand for.
        is_optional: whether only a run with some option can have it.
    """

    by_horizon: bool = False
    by_type: bool = False
    is_whole: bool = False
    words: tuple[str, ...] = ()
    is_optional: bool = False


def pattern_of(name: str) -> str:
    """A field's name among a layer's `fields`: ``count_qNN`` for ``count_q90``."""
    return _PERCENTILE.sub("NN", name)


def level_of(name: str) -> float:
    """The level of a quantile, such as 0.9 for ``count_q90``; nan for any other field."""
    percentile = _PERCENTILE.search(name)
    return float(percentile[0]) / 100 if percentile else np.nan


@dataclass(eq=False)
class Moments:
    """A batch of events, or one of ticks, of mixed keys. Those of each key are in order.

    Attributes:
        slots: each moment's key.
        times: in the feed's own numbers, which are nanoseconds if it has dates.
        gaps: the open time since the key's last event; 0 at its first.
        arrivals: the events as a filter takes them, with types and marks; None for ticks.
        merged: true for a row that tied with the one before. No filter sees it, and it gets no
            record.
        are_recorded: false for the events of a run that makes its records on ticks.
        inputs: the events' numbers from the input, by the keyword that names their column.
        counts, widths: if the rows are bins, the events in each and the time that it covers. A gap
            that is longer than the width has missing bins in it. None for events and for ticks.
        factors: under covariates, those on the rate, as in `Arrivals`.
        places: each one's row in its batch, if that has been cut into parts out of order.
    """

    slots: Ints
    times: NDArray[Any]
    gaps: Floats
    arrivals: Arrivals | None
    merged: NDArray[np.bool_]
    are_recorded: bool
    inputs: Mapping[str, Floats] = field(default_factory=dict)
    counts: Floats | None = None
    widths: Floats | None = None
    factors: Floats | None = None
    places: Ints | None = None

    @classmethod
    def of_ticks(
        cls, slots: Ints, times: NDArray[Any], gaps: Floats, factors: Floats | None = None
    ) -> Self:
        merged = np.zeros(len(slots), np.bool_)
        return cls(slots, times, gaps, None, merged, are_recorded=True, factors=factors)

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, rows: Ints) -> "Moments":
        return Moments(
            slots=self.slots[rows],
            times=self.times[rows],
            gaps=self.gaps[rows],
            arrivals=None if self.arrivals is None else self.arrivals[rows],
            merged=self.merged[rows],
            are_recorded=self.are_recorded,
            inputs={word: values[rows] for word, values in self.inputs.items()},
            counts=None if self.counts is None else self.counts[rows],
            widths=None if self.widths is None else self.widths[rows],
            factors=None if self.factors is None else self.factors[rows],
            places=None if self.places is None else self.places[rows],
        )

    @property
    def scales(self) -> Floats:
        """The factor that covariates put on the rate after each moment."""
        return self.mean_factors(AFTER)

    def mean_factors(self, when: int) -> Floats:
        """One of each moment's `factors`, as the mean over the types."""
        assert self.factors is not None
        return np.asarray(self.factors[:, when].sum(axis=1) / self.factors.shape[2])

    @property
    def events_per_row(self) -> Floats:
        """A bin's count; or else 1, and 0 for a row that was merged."""
        return (~self.merged).astype(float) if self.counts is None else self.counts

    @property
    def unmerged(self) -> "Moments":
        """The moments that the filters see."""
        return self._without_merged if np.count_nonzero(self.merged) else self

    @cached_property
    def _without_merged(self) -> "Moments":
        return self[np.flatnonzero(~self.merged)]


class Columns(NamedTuple):
    """The values of the fields at a batch of moments; nan where nothing is known.

    Attributes:
        values: a row for each column of the records, and an entry in it for each moment.
        places: the rows of each field.
    """

    values: Floats
    places: Mapping[str, slice]

    def of(self, name: str) -> Floats:
        """A view of a field's rows: one for each horizon, and within that for each type."""
        return self.values[self.places[name]]


class Layer(ABC):
    """A block of named arrays with a row for each key, and the step that moves them on.

    What is in `arrays` is stored with its key, restored, and cleared when the key expires. A key
    that was stored without an array, or with one of another shape, starts with a blank row.
    Results must not depend on how the moments were cut into batches.

    Attributes:
        name: what its arrays are stored under. No name may have a space or a comma.
        fields: those that it writes. Quantiles are named as in ``count_qNN``. The filter does not
            compute one of these unless a layer needs it.
        changes_on_ticks: whether a tick changes its arrays, so that they must be stored again.
        run: it is replaced at each rollout.
        key_of: gives the key in a slot.
    """

    name: ClassVar[str]
    fields: ClassVar[Mapping[str, Field]] = {}
    changes_on_ticks: ClassVar[bool] = False

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        self.run, self.key_of = run, key_of
        self.arrays = {name: SlotArray(blank) for name, blank in self.blank_rows().items()}

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        """Whether a run has this layer. By default, it has if it asks for one of its fields."""
        return any(name in cls.fields for name in run.fields)

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        """The fields that `step` reads, at moments that get records or at those that do not."""
        return ()

    @abstractmethod
    def blank_rows(self) -> Arrays:
        """The name of each array, and the row of a key that has had no event."""

    @abstractmethod
    def step(self, moments: Moments, columns: Columns) -> None:
        """Move the keys on over these moments, and write this layer's fields into `columns`."""

    def changed_by(self, ticks: Moments) -> Ints:
        """The slots whose arrays these ticks are about to change."""
        return ticks.slots if self.changes_on_ticks else ticks.slots[:0]

    def copy_for(self, slot: int) -> Self:
        """A layer with only a copy of one key, in slot 0, so that its ticks change nothing here.

        One that keeps anything by slot outside `arrays` has to copy that too.
        """
        alone = copy.copy(self)
        alone.arrays = {name: array.alone(slot) for name, array in self.arrays.items()}
        alone.key_of = lambda _: self.key_of(slot)
        return alone

    def drop(self, slots: Ints) -> None:
        """Forget these keys."""
        for array in self.arrays.values():
            array.clear(slots)

    def on_return(self, slots: Ints) -> None:
        """These keys had expired, and have events again. By default they are forgotten."""
        self.drop(slots)

    def on_new_clock(self, slots: Ints) -> None:
        """These keys' clocks were wrong, and start anew. By default they are forgotten."""
        self.drop(slots)

    def on_new_run(self) -> None:  # noqa: B027
        """`run` is not the one that the keys had so far, after a rollout or a restore."""

    def on_new_model(self, slots: Ints) -> None:  # noqa: B027
        """A rollout has changed these keys' models. By default they keep all that they have."""

    def on_new_types(self, codes: Ints, count: int) -> None:  # noqa: B027
        """The type k is now number ``codes[k]`` of `count`, or is gone if that is -1."""

    def on_restored(self, slots: Ints, recent_events: RecentEvents) -> None:  # noqa: B027
        """These keys were restored, perhaps without some arrays. By default those stay blank."""

    def snapshot(self, slots: Ints) -> Arrays:
        """These keys' rows, as plain arrays."""
        return {name: column[slots] for name, column in self._columns(slots).items()}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        """Put a snapshot into as many unused slots."""
        for name, column in self._columns(slots).items():
            if name in snapshot and snapshot[name].shape[1:] == column.shape[1:]:
                column[slots] = snapshot[name]

    def snapshot_shared(self) -> Arrays:
        """What belongs to no one key. It is stored at each commit, so it should be small."""
        return {}

    def restore_shared(self, snapshot: Arrays) -> None:  # noqa: B027
        """Take that up, before any key."""

    def _columns(self, slots: Ints) -> Arrays:
        each = (array.columns(name, slots) for name, array in self.arrays.items())
        return {name: column for columns in each for name, column in columns.items()}
