"""Sampled futures: what follows from the past and from the immigrants that a family has drawn."""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Budget, MarkDraws, exponential_delays, generations
from streamhawkes._numeric.spacing import separate
from streamhawkes.events import Events
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.model import Impact


class Drawn(NamedTuple):
    """The events of many paths, unsorted: their waits, their paths, and their types and marks."""

    waits: Floats
    owners: Ints
    codes: Ints | None = None
    marks: Floats | None = None


def children_due(
    rng: np.random.Generator,
    due: Floats,
    decays: Floats,
    horizon: float,
    paths: int,
    budget: Budget,
) -> tuple[Floats, Ints, Ints]:
    """The children that past events have still to bear, so many on average at each decay.

    Returns the waits of those within the horizon, their paths, and the entries that they are from.
    """
    shares = -np.expm1(-decays * horizon)
    counts = [budget.draw_count(rng, mean) for mean in paths * due * shares]
    entries = np.repeat(np.arange(len(due)), np.array(counts, np.int64))
    waits = -np.log1p(-shares[entries] * rng.random(len(entries))) / decays[entries]
    return waits, rng.integers(paths, size=len(entries)), entries


def breed(
    rng: np.random.Generator,
    immigrants: tuple[Floats, Ints],
    kernel: Exponentials,
    sums: Floats,
    impact: Impact | None,
    horizon: float,
    paths: int,
    budget: Budget,
) -> Drawn:
    """The immigrants, the children that past events have still to bear, and all descendants."""
    w, b = kernel.w, kernel.b
    due = children_due(rng, w * sums, b, horizon, paths, budget)
    waits, owners = [np.r_[immigrants[0], due[0]]], [np.r_[immigrants[1], due[1]]]
    marks = None if impact is None else MarkDraws(rng, impact.marks, impact.probabilities, impact)
    delays = exponential_delays(w, b)
    for born, parents in generations(rng, waits[0], float(w.sum()), delays, horizon, budget, marks):
        waits.append(born)
        owners.append(owners[-1][parents])
    drawn = None if marks is None else marks.drawn()
    return Drawn(np.concatenate(waits), np.concatenate(owners), None, drawn)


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
