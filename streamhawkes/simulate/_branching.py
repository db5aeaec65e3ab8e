"""Simulation as a branching process: the immigrants, then generation after generation."""

from dataclasses import replace

import numpy as np

from streamhawkes._numeric.branching import Channels
from streamhawkes.events import Events
from streamhawkes.model import Model, MultiExpSum, MultiPoisson, components, stages_of
from streamhawkes.simulate._draws import Draws


def by_branching(model: Model, draws: Draws) -> Events:
    """Sorted events in the window."""
    events, _ = grow(model, draws)
    if events.codes is None and events.marks is None:
        return replace(events, times=np.sort(events.times))
    ordered: Events = events[np.argsort(events.times)]
    return ordered


def grow(model: Model, draws: Draws) -> tuple[Events, tuple[int, int]]:
    """Unsorted events: so many immigrants, so many burst offspring, and then the self-excited."""
    kernel = model.kernel
    if isinstance(model.immigration, MultiPoisson):
        marks, links = draws.marks(model.impact), Channels(*components(model), stages_of(kernel))
        first = draws.typed(model.immigration)
        later = links.generations(draws.rng, *first, draws.end, draws.budget, marks)
        times, codes = map(np.concatenate, zip(first, *(brood[:2] for brood in later), strict=True))
        values = None if marks is None else marks.drawn()
        typed = Events(times=times, type_names=model.types, codes=codes, marks=values)
        return typed, (len(first[0]), 0)
    assert not isinstance(kernel, MultiExpSum)
    immigrants, bursts = draws.outside(model.immigration)
    roots = np.concatenate([immigrants, bursts]) if len(bursts) else immigrants
    marks = draws.marks(model.impact)
    everyone = np.concatenate([roots, *draws.broods(roots, kernel, marks)])
    events = Events(times=everyone, marks=None if marks is None else marks.drawn())
    return events, (len(immigrants), len(bursts))
