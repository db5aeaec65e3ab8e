"""Simulation by the inverse compensator: each gap is where it reaches an Exp(1) level.

A constant rate is part of that compensator. Other immigrants do not depend on the events, so they
are drawn first, and each cuts short the wait that it falls in.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Channels
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.response import hawkes_wait
from streamhawkes.events import Events
from streamhawkes.model import (
    Model,
    MultiPoisson,
    check_combination,
    exponentials,
    features_of,
    traits_of,
)
from streamhawkes.simulate._draws import Draws


def by_inversion(model: Model, draws: Draws) -> Events:
    """Sorted events in the window."""
    check_combination(method="inverse", kernel=features_of(model)["kernel"])
    start, end, rng, budget = draws.start, draws.end, draws.rng, draws.budget
    rates, (w, b) = traits_of(model.immigration).steady_rates, exponentials(model)
    links = Channels(w, b) if model.types else Channels(w[None, None], b[None, None])
    mu = np.array(rates or [0.0] * len(links.weights))
    given, its_codes = np.empty(0), np.empty(0, np.int64)
    if rates is None:
        if isinstance(model.immigration, MultiPoisson):
            given, its_codes = draws.typed(model.immigration)
            its_codes = its_codes[np.argsort(given)]
        else:
            given = np.concatenate(draws.outside(model.immigration))
        given = np.sort(given) - start
        budget.left += len(given)
    marks = draws.marks(model.impact)
    sums, elapsed, size = np.zeros(len(links.decays)), 0.0, 256
    times, codes = [], []
    while True:
        levels = rng.standard_exponential(size)
        picks, sizes = rng.random(size * (len(mu) > 1)), marks(size) if marks else np.ones(size)
        drawn, kinds, used = _draw(
            chance=(levels, picks, sizes), immigrants=(given, its_codes), mu=mu,
            kernel=(links.weights, links.decays, links.sources), sums=sums,
            time=elapsed, end=end - start,
        )  # fmt: skip
        budget.spend(len(drawn))
        times.append(drawn)
        codes.append(kinds)
        if len(drawn) < size:
            break
        given, its_codes = given[used:], its_codes[used:]
        elapsed, size = float(drawn[-1]), min(2 * size, 1 << 16)
    return Events(
        times=start + np.concatenate(times),
        type_names=model.types,
        codes=np.concatenate(codes) if model.types else None,
        marks=None if marks is None else marks.drawn()[: sum(map(len, times))],
    )


@jit
def _draw(
    chance: tuple[Floats, Floats, Floats],
    immigrants: tuple[Floats, Ints],
    mu: Floats,
    kernel: tuple[Floats, Floats, Ints],
    sums: Floats,
    time: float,
    end: float,
) -> tuple[Floats, Ints, int]:
    """The next times up to `end`, their types, and how many of the given immigrants they use.

    For each event, `chance` has an Exp(1) level, a uniform that picks its type, and its impact.
    """
    (levels, picks, sizes), (given, its_codes), (weights, b, sources) = chance, immigrants, kernel
    times, codes = np.empty(len(levels)), np.zeros(len(levels), np.int64)
    w, rate, used = weights.sum(axis=0), mu.sum(), 0
    for n in range(len(levels)):
        gap = hawkes_wait(rate, w, b, sums, levels[n])
        cut_short = used < len(given) and given[used] <= time + gap
        if cut_short:
            gap = max(given[used] - time, 0.0)
            used += 1
        time += gap
        if time > end:
            return times[:n], codes[:n], used
        times[n] = time
        for c in range(len(b)):
            sums[c] *= math.exp(-b[c] * gap)
        if cut_short and len(its_codes):
            codes[n] = its_codes[used - 1]
        elif len(picks):
            cumulative = np.cumsum(mu + (weights * (b * sums)).sum(axis=1))
            codes[n] = np.searchsorted(cumulative, picks[n] * cumulative[-1])
        for c in range(len(b)):
            sums[c] += sizes[n] * (sources[c] == codes[n])
    return times, codes, used
