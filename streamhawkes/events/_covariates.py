"""What is known from outside a stream: values that each hold from their time until the next."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes._numeric.steps import Steps

WORDS = 1e100
"""Values are floats. From this one up they stand for words, so a category needs no dictionary."""

# A moment's effect falls in so many steps a half-life, each by 8%, and ends after so many halvings.
_STEPS_A_HALF_LIFE, _HALF_LIVES = 8, 8


def value_of(text: str) -> float:
    """The float that stands for a category."""
    try:
        number = float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        number = WORDS
    return number if abs(number) < WORDS else WORDS * (1 + zlib.crc32(text.encode()) / 2**32)


@dataclass(frozen=True, eq=False)
class Covariates:
    """One stream's covariates. A value that comes at an event's time holds only after that event.

    Attributes:
        names: those of the columns.
        times: when values came, in order, on the axis of the stream's events.
        values: a row for each time, and nan where a column has nothing new.
        words: for each column that has any, the text that each of its values stands for.
        from_feed: the columns that came in the events' own rows.
    """

    names: tuple[str, ...]
    times: Floats
    values: Floats
    words: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    from_feed: tuple[str, ...] = ()

    def at(self, times: Floats) -> "Covariates":
        """The same values at other times, as on another clock."""
        return replace(self, times=times)

    def only(self, names: Sequence[str]) -> "Covariates":
        """These columns. One that is missing is refused."""
        if tuple(names) == self.names:
            return self
        for name in names:
            if name not in self.names:
                raise InputError(missing_covariate(name))
        values = self.values[:, [self.names.index(name) for name in names]]
        return replace(self, names=tuple(names), values=np.ascontiguousarray(values))

    def joined(self, other: "Covariates | None") -> "Covariates":
        """The columns of both. Of a name that both have, this one's is kept."""
        if other is None or not (added := [n for n in other.names if n not in self.names]):
            return self
        times, count = np.r_[self.times, other.times], len(self.times)
        values = np.full((len(times), len(self.names) + len(added)), np.nan)
        values[:count, : len(self.names)] = self.values
        values[count:, len(self.names) :] = other.only(added).values
        order = np.argsort(times, kind="stable")
        words, from_feed = {**other.words, **self.words}, self.from_feed + other.from_feed
        return Covariates((*self.names, *added), times[order], values[order], words, from_feed)

    def faded(self, half_lives: Mapping[str, float]) -> "Covariates":
        """With each of these columns as the sum of its values so far, each fading from its time."""
        whole = self
        for name in (name for name in half_lives if name in self.names):
            whole = _fading(self.only([name]), half_lives[name]).joined(whole)
        return whole.only(self.names)

    def edges(self, rate: Steps, start: float, end: float) -> Floats:
        """Two times, and all between them at which a value or the rate may change."""
        changes = rate.changes(np.array([start]), end - start)
        first, last = np.searchsorted(self.times, [start, end])
        times = np.concatenate([self.times[first:last], *(end - left for *_, left in changes)])
        return np.unique(np.r_[start, times.clip(start, end), end])

    @cached_property
    def held(self) -> Floats:
        """Row k has the values that hold once k rows have come; nan where none has."""
        rows = np.where(np.isnan(self.values), 0, np.arange(1, len(self.times) + 1)[:, None])
        latest = np.maximum.accumulate(np.vstack([np.zeros(len(self.names), int), rows]))
        padded = np.vstack([np.full(len(self.names), np.nan), self.values])
        return np.take_along_axis(padded, latest, axis=0)

    def require_numbers(self, names: Sequence[str]) -> None:
        """Refuse text in any of these columns."""
        for name in names:
            for word in self.words.get(name, {}).values():
                raise InputError(not_a_number(name, word))


def missing_covariate(name: str) -> str:
    """What to tell a user whose events lack a covariate."""
    return (
        f"the covariate {name!r} is needed, and there is none; give it as a column of the events, "
        "or in a table as `covariates`"
    )


def not_a_number(name: str, word: str) -> str:
    """What to tell a user who has text among a covariate's numbers."""
    return (
        f"the covariate {name!r} has {word[:60]!r} where it needs a number; correct that, or leave "
        "it empty to keep the last value"
    )


def _fading(column: Covariates, half_life: float) -> Covariates:
    """In steps, each at the mean of the smooth curve over its length."""
    column.require_numbers(column.names)
    marked = np.nan_to_num(column.values[:, 0]) != 0
    moments, sizes = column.times[marked], column.values[marked, 0]
    ages = np.arange(_STEPS_A_HALF_LIFE * _HALF_LIVES + 1) / _STEPS_A_HALF_LIFE
    heights = -np.diff(0.5**ages) * _STEPS_A_HALF_LIFE / np.log(2)
    rises = np.outer(sizes, np.diff(np.r_[0.0, heights, 0.0])).ravel()
    times = np.add.outer(moments, half_life * ages).ravel()
    order = np.argsort(times, kind="stable")
    # The first row says that nothing has happened yet, which is not the same as knowing nothing.
    values = np.r_[0.0, np.cumsum(rises[order])]
    return Covariates(column.names, np.r_[-np.inf, times[order]], values[:, None])
