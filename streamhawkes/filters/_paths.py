"""Forecasts that are the same for every family, once its immigrants or its survival are known."""

import math

import numpy as np

from streamhawkes._errors import InputError
from streamhawkes._numeric.branching import Budget, exponential_delays, generations
from streamhawkes._numeric.spacing import separate
from streamhawkes._types import Floats, Ints
from streamhawkes.filters._outlook import Outlook


def breed(
    rng: np.random.Generator,
    immigrants: tuple[Floats, Ints],
    kernel: tuple[Floats, Floats, Floats],
    horizon: float,
    paths: int,
    budget: Budget,
) -> tuple[Floats, Ints]:
    """All events within the horizon, unsorted, and the path that each is in.

    They are the immigrants, the children that past events have still to bear, and the descendants
    of both. `kernel` has the weights, the decays and the sums A_j.
    """
    w, b, sums = kernel
    waits, owners = [immigrants[0]], [immigrants[1]]
    for due, decay in zip(w * sums, b, strict=True):
        share = -math.expm1(-decay * horizon)
        count = budget.draw_count(rng, paths * due * share)
        waits.append(-np.log1p(-share * rng.random(count)) / decay)
        owners.append(rng.integers(paths, size=count))
    waits, owners = [np.concatenate(waits)], [np.concatenate(owners)]
    delays = exponential_delays(w, b)
    for born, parents in generations(rng, waits[0], float(w.sum()), delays, horizon, budget):
        waits.append(born)
        owners.append(owners[-1][parents])
    return np.concatenate(waits), np.concatenate(owners)


def split(waits: Floats, owners: Ints, paths: int, now: float) -> list[Floats]:
    """One array of increasing times, all after `now`, for each path."""
    times = np.maximum(now + waits[np.lexsort((waits, owners))], np.nextafter(now, np.inf))
    ends = np.cumsum(np.bincount(owners, minlength=paths))
    return [separate(path) for path in np.split(times, ends[:-1])]


def mean_wait_given_event(outlook: Outlook) -> float:
    """The integral of u lambda(u) S(u) over the probability of a next event, taken in log u."""
    total = float(outlook.ahead(np.array([math.inf]))[0][0])
    if total == 0:
        raise InputError("no further event is possible, so there is no wait given one")
    first = float(outlook.inverse_compensator(1e-9 * min(total, 1.0))[0])
    step = 0.25
    # 50 decades reach past the slowest decay that a kernel can usefully have.
    waits = first * np.exp(np.arange(0, 50 * math.log(10), step))
    compensator, intensity = outlook.ahead(waits)
    density = intensity * np.exp(-compensator)
    return float(step * np.sum(density * waits * waits) / -math.expm1(-total))
