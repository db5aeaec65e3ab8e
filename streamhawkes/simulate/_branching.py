"""Simulation as a branching process: the immigrants, then generation after generation."""

from dataclasses import replace

import numpy as np

from streamhawkes._base import Ints
from streamhawkes._numeric.branching import Channels
from streamhawkes._numeric.sorting import sorted_times
from streamhawkes.events import Events
from streamhawkes.model import Model, MultiExpSum, exponentials, traits_of
from streamhawkes.simulate._draws import Draws


def by_branching(model: Model, draws: Draws) -> Events:
    """Sorted events in the window."""
    events, _ = grow(model, draws)
    if events.codes is None and events.marks is None:
        return replace(events, times=sorted_times(events.times))
    ordered: Events = events[np.argsort(events.times)]
    return ordered


def grow(model: Model, draws: Draws) -> tuple[Events, tuple[int, int]]:
    """Unsorted events: so many immigrants, so many burst offspring, and then the self-excited."""
    rates, kernel = traits_of(model.immigration).steady_rates, model.kernel
    if model.types and rates:
        start, end, rng, budget = draws.start, draws.end, draws.rng, draws.budget
        counts = [budget.draw_count(rng, rate * (end - start)) for rate in rates]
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
    immigrants, bursts = draws.outside(model.immigration)
    roots = np.concatenate([immigrants, bursts]) if len(bursts) else immigrants
    marks = draws.marks(model.impact)
    everyone = np.concatenate([roots, *draws.broods(roots, kernel, marks)])
    events = Events(times=everyone, marks=None if marks is None else marks.drawn())
    return events, (len(immigrants), len(bursts))
