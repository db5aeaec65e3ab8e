"""What goes into a filter, and what comes out for each event."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.events import Window, recode
from streamhawkes.model import Model

CHUNK = 4096
"""Events filtered at a time, which bounds the memory of their outlook."""


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Checked events, as a filter takes them.

    Attributes:
        gaps: exact. A gap of 0 is an event at the start, or one of another type at the same time.
        clock: the events' times, which may be rounded.
        codes: their types, as indices into the model's; None if it has none.
        marks: their marks; None if the model has no impact.
    """

    gaps: Floats
    clock: Floats
    codes: Ints | None = None
    marks: Floats | None = None

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, rows: slice | Ints) -> "Arrivals":
        codes = None if self.codes is None else self.codes[rows]
        marks = None if self.marks is None else self.marks[rows]
        return Arrivals(self.gaps[rows], self.clock[rows], codes, marks)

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
        """A window's events, with the types and marks that the model needs."""
        codes = checked_codes(model, window.codes, window.types, len(window.times))
        marks = checked_marks(model, window.marks, len(window.times))
        return cls(window.gaps, window.times, codes, marks)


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
            raise InputError(
                f"the model has the types {_listed(model)}; give each event's in `types`"
            )
        return np.zeros(count, np.int64)
    known = recode(codes, names, model.types)
    if (known < 0).any():
        i = int(np.argmin(known))
        raise InputError(f"types[{i}]: {unknown_type(model, names[codes[i]])}")
    return known


def unknown_type(model: Model, name: str) -> str:
    """What to tell a user about a type that the model does not have."""
    return (
        f"unknown type {name!r}; the model has {_listed(model)}, so refit it or drop these events"
    )


def checked_marks(model: Model, marks: Floats | None, count: int) -> Floats | None:
    """The events' marks, if the model has a use for them. Any outside its domain is refused."""
    if model.impact is None:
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


def _listed(model: Model) -> str:
    return ", ".join(map(repr, model.types))


@dataclass(frozen=True, eq=False)
class Updates:
    """What a filter made of some events; each array has one entry an event.

    Attributes:
        intensity: the intensity just before the event; with types, that of all types together.
        residual: minus the log of the probability of so long a gap; Exp(1) if the model is right.
            With types, it is for the gap since the last event of the same type.
        log_score: the log density of the event, given the past.
        p_immigrant: the probability, given the events so far, that the event came from outside.
        scored: false for an event exactly at the start, which is history. Its residual and log
            score are 0, so that the log scores sum to the log-likelihood.
    """

    intensity: Floats
    residual: Floats
    log_score: Floats
    p_immigrant: Floats
    scored: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.intensity)


def join_updates(parts: Sequence[Updates]) -> Updates:
    """Consecutive updates as one."""
    return Updates(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Updates)))


def poisson_updates(
    gaps: Floats, rate: Floats, rate_integral: Floats, excitation: Floats, integral: Floats
) -> Updates:
    """The updates of events whose immigration rate, and its integral over each gap, are known."""
    out = np.empty((4, len(gaps)))
    _score(gaps, rate, rate_integral, excitation, integral, out)
    return Updates(out[0], out[1], out[2], out[3], gaps > 0)


@jit
def _score(
    gaps: Floats,
    rate: Floats,
    rate_integral: Floats,
    excitation: Floats,
    integral: Floats,
    out: Floats,
) -> None:
    for i in range(len(gaps)):
        intensity = rate[i] + excitation[i]
        residual = rate_integral[i] + integral[i]
        out[0, i] = intensity
        out[1, i] = residual
        out[2, i] = math.log(intensity) - residual if gaps[i] > 0 else 0.0
        out[3, i] = rate[i] / intensity if intensity > 0 else 1.0
