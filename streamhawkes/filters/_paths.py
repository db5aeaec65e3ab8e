"""Sampled futures. Many paths are drawn together, and split apart at the end."""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Budget
from streamhawkes.events import Events, separate


class Drawn(NamedTuple):
    """The events of many paths, unsorted: their waits, their paths, and their types and marks."""

    waits: Floats
    owners: Ints
    codes: Ints | None = None
    marks: Floats | None = None


def children_due(
    rng: np.random.Generator, due: Floats, b: Floats, horizon: float, paths: int, budget: Budget
) -> tuple[Floats, Ints, Ints]:
    """Draw the children that past events have still to bear.

    On average a path has ``due[i]`` of them whose delays have the decay ``b[i]``. The `budget`
    limits how many events may be drawn. For those within the horizon it returns their waits, their
    paths, and each one's i.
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
        separate(path.times)  # In place, it moves apart the times that rounding has made equal.
    return result
