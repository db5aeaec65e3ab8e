"""What goes into a filter, and what comes out: updates, smoothed causes and sampled futures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes._numeric.branching import Budget
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.spacing import separate
from streamhawkes.events import Events, Window, recode
from streamhawkes.model import Model, warn_of_combination

CHUNK = 4096
"""Events filtered at a time, which bounds the memory of their outlook."""

IMMIGRANT, OFFSPRING, BURST = range(3)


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


class Streams(NamedTuple):
    """Which stream each event of a batch is in, when the batch is sorted by stream.

    Attributes:
        bounds: stream s has the events from bounds[s] to bounds[s + 1].
        hidden: what the immigration hides of each stream. A filter replaces the arrays in these.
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
        warn_of_combination(impact=None, marks=marks is not None)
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
    gaps: Floats, rate: Floats, rate_integral: Floats, excitation: Floats, integral: Floats
) -> Updates:
    """The updates of events whose immigration rate, and its integral over each gap, are known."""
    residual = rate_integral + integral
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


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """The smoothed causes of a window's scored events, given the kernel's excitation at each.

    Attributes:
        value: the log-likelihood, but for minus the integral of the kernel's excitation.
        p_immigrant: the probability that the event is an immigrant.
        p_offspring: the probability that it is the child of an event, through the kernel. What
            is left to 1 is the probability that it belongs to a burst.
    """

    value: float
    p_immigrant: Floats
    p_offspring: Floats

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Ints:
        """One joint draw of the causes: `IMMIGRANT`, `OFFSPRING` or `BURST` for each event."""


class IndependentPosterior(Posterior):
    """Under Poisson immigration the causes are independent, and the future adds nothing."""

    @classmethod
    def of(cls, rates: Floats, total: float, excitation: Floats) -> "IndependentPosterior":
        """From the rate at each event, and its integral over the window."""
        intensity = rates + excitation
        with np.errstate(divide="ignore"):
            value = float(np.log(intensity).sum()) - total
        # With no immigration, an excitation that has underflowed is still the only cause.
        offspring = np.where(rates > 0, excitation / np.maximum(intensity, 1e-300), 1.0)
        return cls(value, rates / np.maximum(intensity, 1e-300), offspring)

    def sample(self, rng: np.random.Generator) -> Ints:
        return np.where(rng.random(len(self.p_immigrant)) < self.p_immigrant, IMMIGRANT, OFFSPRING)


class Drawn(NamedTuple):
    """The events of many paths, unsorted: their waits, their paths, and their types and marks."""

    waits: Floats
    owners: Ints
    codes: Ints | None = None
    marks: Floats | None = None


def children_due(
    rng: np.random.Generator, due: Floats, b: Floats, horizon: float, paths: int, budget: Budget
) -> tuple[Floats, Ints, Ints]:
    """The children that past events have still to bear, so many on average at each decay b.

    Returns the waits of those within the horizon, their paths, and the entries that they are from.
    """
    shares = -np.expm1(-b * horizon)
    counts = [budget.draw_count(rng, mean) for mean in paths * due * shares]
    entries = np.repeat(np.arange(len(due)), np.array(counts, np.int64))
    waits = -np.log1p(-shares[entries] * rng.random(len(entries))) / b[entries]
    return waits, rng.integers(paths, size=len(entries)), entries


def split(drawn: Drawn, paths: int, now: float, types: tuple[str, ...]) -> list[Floats | Events]:
    """The events of each path, with increasing times that are all after `now`."""
    order = np.lexsort((drawn.waits, drawn.owners))
    times = np.maximum(now + drawn.waits, math.nextafter(now, math.inf))
    parts = np.split(order, np.cumsum(np.bincount(drawn.owners, minlength=paths))[:-1])
    if drawn.codes is None and drawn.marks is None:
        return [separate(times[rows]) for rows in parts]
    events = Events(times=times, type_names=types, codes=drawn.codes, marks=drawn.marks)
    result = [events[rows] for rows in parts]
    for path in result:
        separate(path.times)
    return result
