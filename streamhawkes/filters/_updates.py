"""What goes into a filter, and what it says of each event."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.events import Window, recode
from streamhawkes.filters._factors import BEFORE, MEAN, factors_of
from streamhawkes.model import Model, warn_of_combination

CHUNK = 4096
"""Events filtered at a time, which bounds the memory of their outlook."""


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Checked events, as a filter takes them.

    Attributes:
        gaps: the time since the event before, with all its digits. It is 0 for an event at the
            start, and for one of another type at the same time.
        clock: the events' times, which may be rounded. Only a rate that varies needs them.
        codes: their types, as indices into the model's; None if it has none.
        marks: their marks; None if the model has no impact.
        factors: what covariates put on the immigrants' rate, as `Factors.along` gives them; None if
            the model has no effects. A filter's outlook is without them until it is `scaled`.
    """

    gaps: Floats
    clock: Floats
    codes: Ints | None = None
    marks: Floats | None = None
    factors: Floats | None = None

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, rows: slice | Ints) -> "Arrivals":
        codes = None if self.codes is None else self.codes[rows]
        marks = None if self.marks is None else self.marks[rows]
        factors = None if self.factors is None else self.factors[rows]
        return Arrivals(self.gaps[rows], self.clock[rows], codes, marks, factors)

    def chunks(self) -> Iterator["Arrivals"]:
        """Pieces that a filter can take. There is at least one, which may be empty."""
        return (self[i : i + CHUNK] for i in range(0, max(len(self), 1), CHUNK))

    def sizes(self, model: Model) -> Floats:
        """The factor on each event's offspring; empty if all are 1."""
        if model.impact is None or self.marks is None:
            return np.empty(0)
        return model.impact(self.marks)

    @classmethod
    def of(cls, model: Model, window: Window) -> Self:
        """A window's events, with the types, marks and factors that the model needs."""
        codes = checked_codes(model, window.codes, window.types, len(window.times))
        marks = checked_marks(model, window.marks, len(window.times))
        factors = factors_of(model, window)[1:-1] if model.effects else None
        return cls(window.gaps, window.times, codes, marks, factors)


class Streams(NamedTuple):
    """Which stream each event of a batch is in, when the batch is sorted by stream.

    Attributes:
        bounds: stream s has the events from bounds[s] to bounds[s + 1].
        hidden: for each stream, what is believed of its unseen state, such as which event was the
            last immigrant. A filter puts new arrays into these dicts.
    """

    bounds: Ints
    hidden: Sequence[Arrays]


def owners_of(bounds: Ints) -> Ints:
    """The stream of each event."""
    if len(bounds) == 2:
        return np.zeros(bounds[1], np.int64)
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def checked_codes(
    model: Model, codes: Ints | None, names: Sequence[str], count: int
) -> Ints | None:
    """The events' types as indices into the model's. Any that it does not know is refused."""
    if not model.types:
        if codes is not None:
            raise InputError("the events have types, but the model has none; leave them out")
        return None
    if codes is None:
        if len(model.types) > 1 and count:
            listed = ", ".join(map(repr, model.types))
            raise InputError(f"the model has the types {listed}; give each event's in `types`")
        return np.zeros(count, np.int64)
    known = recode(codes, names, model.types)
    if (known < 0).any():
        i = int(np.argmin(known))
        raise InputError(f"types[{i}]: {unknown_type(model, names[codes[i]])}")
    return known


def unknown_type(model: Model, name: str) -> str:
    """What to tell a user about a type that the model does not have."""
    listed = ", ".join(map(repr, model.types))
    return f"unknown type {name!r}; the model has {listed}, so refit it or drop these events"


def checked_marks(model: Model, marks: Floats | None, count: int) -> Floats | None:
    """The events' marks, if the model has a use for them. Any outside its domain is refused."""
    if model.impact is None:
        warn_of_combination(impact=None, marks=marks is not None)  # That marks are ignored.
        return None
    if marks is None:
        if count:
            raise InputError("the model has an impact, so it needs each event's mark in `marks`")
        return np.empty(0)
    usable = np.isfinite(model.impact(marks))
    if not usable.all():
        i = int(np.argmin(usable))
        raise InputError(f"marks[{i}] is {marks[i]}; this impact needs {model.impact.domain}")
    return marks


@dataclass(frozen=True, eq=False)
class Updates:
    """What a filter made of some events; each array has one entry an event.

    Attributes:
        intensity: the intensity just before the event; with types, that of all types together.
        residual: minus the log of the probability of so long a gap; Exp(1) if the model is right.
            With types and no correction, it is for the gap since the last event of the same type.
        log_score: the log density of the event, given the past.
        p_immigrant: the probability, given the events so far, that the event came from outside.
        scored: false for an event exactly at the start, which is history. Its residual and log
            score are 0, so that the log scores sum to the log-likelihood.

    >>> from streamhawkes import Poisson, track
    >>> track(Model(immigration=Poisson(rate=2.0)), start=0).update_many([0.5, 2.0]).residual
    array([1., 3.])
    """

    intensity: Floats
    residual: Floats
    log_score: Floats
    p_immigrant: Floats
    scored: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.intensity)


def join_updates(parts: Sequence[Updates]) -> Updates:
    return Updates(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Updates)))


def poisson_updates(
    gaps: Floats,
    rate: Floats,
    rate_integral: Floats,
    excitation: Floats,
    excitation_integral: Floats,
    *,
    factors: Floats | None = None,
) -> Updates:
    """The updates of events of one type, under a known rate of immigrants.

    That `rate` and the kernel's `excitation` are given just before each event, and their integrals
    over the gap before it. `factors` are those of `Arrivals`.
    """
    if factors is not None:
        rate, rate_integral = rate * factors[:, BEFORE, 0], rate_integral * factors[:, MEAN, 0]
    residual = rate_integral + excitation_integral
    intensity, log_score, p_immigrant = _score(gaps, rate, residual, excitation)
    return Updates(intensity, residual, log_score, p_immigrant, gaps > 0)


@jit
def _score(gaps: Floats, rate: Floats, residual: Floats, excitation: Floats) -> Floats:
    out = np.empty((3, len(gaps)))
    intensity, log_score, p_immigrant = out[0], out[1], out[2]
    for i in range(len(gaps)):
        intensity[i] = total = rate[i] + excitation[i]
        log_score[i] = math.log(total) - residual[i] if gaps[i] > 0 else 0.0
        p_immigrant[i] = rate[i] / total if total > 0 else 1.0
    return out
