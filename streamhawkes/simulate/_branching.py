"""Simulation as a branching process: the immigrants, then generation after generation."""

from dataclasses import replace

import numpy as np

from streamhawkes._base import Ints
from streamhawkes._numeric.branching import Budget, generations
from streamhawkes._numeric.channels import Channels
from streamhawkes.events import Events
from streamhawkes.model import MarkDraws, Model, MultiExpSum, MultiPoisson, exponentials
from streamhawkes.simulate._outside import delays_of, outside_events


def by_branching(
    model: Model, start: float, end: float, rng: np.random.Generator, budget: Budget
) -> Events:
    """Sorted events from `start` to `end`."""
    events, _ = grow(model, start, end, rng, budget)
    if events.codes is None and events.marks is None:
        return replace(events, times=np.sort(events.times))
    ordered: Events = events[np.argsort(events.times)]
    return ordered


def grow(
    model: Model, start: float, end: float, rng: np.random.Generator, budget: Budget
) -> tuple[Events, tuple[int, int]]:
    """Unsorted events: so many immigrants, so many burst offspring, and then the self-excited."""
    immigration, kernel = model.immigration, model.kernel
    if isinstance(immigration, MultiPoisson):
        counts = [budget.draw_count(rng, rate * (end - start)) for rate in immigration.rates]
        times = [rng.uniform(start, end, sum(counts))]
        codes: list[Ints] = [np.repeat(np.arange(len(counts)), counts)]
        links = Channels(*exponentials(model))
        for born, kinds, _ in links.generations(rng, times[0], codes[0], end, budget):
            times.append(born)
            codes.append(kinds)
        typed = Events(
            times=np.concatenate(times), type_names=model.types, codes=np.concatenate(codes)
        )
        return typed, (sum(counts), 0)
    assert not isinstance(kernel, MultiExpSum)
    immigrants, bursts = outside_events(immigration, start, end, rng, budget)
    roots = np.concatenate([immigrants, bursts])
    marks = None if model.impact is None else MarkDraws(model.impact, rng)
    broods = generations(rng, roots, model.branching_ratio, delays_of(kernel), end, budget, marks)
    everyone = np.concatenate([roots, *(born for born, _ in broods)])
    events = Events(times=everyone, marks=None if marks is None else marks.drawn())
    return events, (len(immigrants), len(bursts))
