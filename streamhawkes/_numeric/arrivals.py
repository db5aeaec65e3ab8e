"""Drawing immigrants on many independent paths at once."""

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Budget
from streamhawkes._numeric.laws import Law
from streamhawkes._numeric.steps import Steps


def poisson_arrivals(
    rng: np.random.Generator, rate: Steps, start: float, horizon: float, paths: int, budget: Budget
) -> tuple[Floats, Ints]:
    """The waits from `start` to the arrivals within the horizon, and the path that each is in."""
    total = float(rate.integral(start, horizon))
    count = budget.draw_count(rng, total * paths)
    shares = rng.random(count)
    waits = shares * horizon if len(rate.rates) == 1 else rate.wait_for(start, shares * total)
    return waits, rng.integers(paths, size=count)


def renewal_arrivals(
    rng: np.random.Generator, law: Law, firsts: Floats, horizon: float, budget: Budget
) -> tuple[Floats, Ints]:
    """The same for renewal processes, given each path's first wait."""
    alive = np.flatnonzero(firsts <= horizon)
    last, width = firsts[alive], 4
    waits, owners = [last], [alive]
    while len(alive):
        width = min(2 * width, max(1, (1 << 20) // len(alive)))
        ahead = last[:, None] + np.cumsum(law.draw(rng, (len(alive), width)), axis=1)
        in_time = ahead <= horizon
        budget.spend(int(in_time.sum()))
        waits.append(ahead[in_time])
        owners.append(np.repeat(alive, in_time.sum(axis=1)))
        alive, last = alive[in_time[:, -1]], ahead[in_time[:, -1], -1]
    return np.concatenate(waits), np.concatenate(owners)
