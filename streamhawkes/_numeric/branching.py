"""Drawing immigrants on many paths at once, and their descendants a generation at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from streamhawkes._base import EventLimitError, Floats, Ints
from streamhawkes._numeric.laws import Law
from streamhawkes._numeric.steps import Steps

MAX_EVENTS = 20_000_000

Delays: TypeAlias = Callable[[np.random.Generator, int], Floats]
"""Draws so many delays from parent to child."""


class Budget:
    """The events that a simulation may still draw. It refuses before the memory is taken."""

    def __init__(self, limit: int, branching_ratio: float) -> None:
        self.left = limit
        self._limit = limit
        self._branching_ratio = branching_ratio

    def spend(self, count: float) -> None:
        if count > self.left:
            raise self.exhausted()
        self.left -= int(count)

    def draw_count(self, rng: np.random.Generator, mean: float) -> int:
        """A Poisson number of events, taken from the budget."""
        count = int(rng.poisson(min(mean, 1e18)))
        self.spend(count)
        return count

    def exhausted(self) -> EventLimitError:
        cause = ""
        if self._branching_ratio >= 1:
            kind = "explosive" if self._branching_ratio > 1 + 1e-12 else "critical"
            cause = f"the model is {kind} (branching ratio {self._branching_ratio:.4g}), and "
        return EventLimitError(
            f"{cause}the simulation passed its limit of {self._limit:,} events; "
            "simulate a shorter time, or raise `max_events`"
        )


def exponential_delays(w: Floats, b: Floats) -> Delays:
    """Delays whose density is proportional to sum_j w_j b_j exp(-b_j u)."""

    def draw(rng: np.random.Generator, count: int) -> Floats:
        decays = b[0] if len(b) == 1 else rng.choice(b, count, p=w / w.sum())
        delays = rng.standard_exponential(count)
        delays /= decays
        return delays

    return draw


def generations(
    rng: np.random.Generator,
    ancestors: Floats,
    branching_ratio: float,
    delays: Delays,
    end: float,
    budget: Budget,
    fertility: Callable[[int], Floats] | None = None,
) -> Iterator[tuple[Floats, Ints]]:
    """Yield each generation's times up to `end`, and its parents' places in the one before.

    Independent Poisson broods are the same as one Poisson total shared out at random, which is
    cheaper to draw. Children born after `end` do not count against the budget. `fertility` draws
    the factor on each event's brood; it is called once a generation, the ancestors first.
    """
    times = ancestors
    while len(times):
        shares = None if fertility is None else np.cumsum(fertility(len(times)))
        total = len(times) if shares is None else shares[-1]
        unborn = int(rng.poisson(min(branching_ratio * total, 1e18)))
        children, parents = [], []
        while unborn:
            count = min(unborn, 1 << 20)
            unborn -= count
            if shares is None:
                drawn = rng.integers(len(times), size=count)
            else:
                drawn = np.searchsorted(shares, total * rng.random(count))
            born = times.take(drawn)
            born += delays(rng, count)
            in_time = born <= end
            if not in_time.all():
                born, drawn = born[in_time], drawn[in_time]
            budget.spend(len(born))
            children.append(born)
            parents.append(drawn)
        if not children:
            return
        times = children[0] if len(children) == 1 else np.concatenate(children)
        yield times, parents[0] if len(parents) == 1 else np.concatenate(parents)


class MarkDraws:
    """A `fertility` that draws marks, gives their impacts, and remembers the marks in order."""

    def __init__(
        self, rng: np.random.Generator, marks: Sequence[float], p: Floats, g: Callable[..., Floats]
    ) -> None:
        """The marks have the probabilities p, and the impacts g(marks)."""
        self._rng, self._marks, self._p, self._sizes = rng, np.array(marks), p, g(marks)
        self._picks = [np.empty(0, np.int64)]

    def __call__(self, count: int) -> Floats:
        self._picks.append(self._rng.choice(len(self._marks), count, p=self._p))
        return self._sizes[self._picks[-1]]

    def drawn(self) -> Floats:
        return self._marks[np.concatenate(self._picks)]


def poisson_arrivals(
    rng: np.random.Generator, rate: Steps, start: float, horizon: float, paths: int, budget: Budget
) -> tuple[Floats, Ints]:
    """The waits from `start` to the arrivals within the horizon, and the path that each is in."""
    total = float(rate.integral(start, horizon))
    count = budget.draw_count(rng, total * paths)
    shares, steady = rng.random(count), len(rate.rates) == 1
    shares *= horizon if steady else total
    owners = rng.integers(paths, size=count) if paths > 1 else np.zeros(count, np.int64)
    return shares if steady else rate.wait_for(start, shares), owners


def typed_arrivals(
    rng: np.random.Generator,
    rates: Sequence[Steps],
    start: float,
    horizon: float,
    paths: int,
    budget: Budget,
) -> tuple[Floats, Ints]:
    """The waits to the arrivals of all paths, at a rate for each type, and their types."""
    totals = [float(rate.integral(start, horizon)) for rate in rates]
    counts = [budget.draw_count(rng, total * paths) for total in totals]
    shares = [rng.random(count) for count in counts]
    waits = [
        share * horizon if len(rate.rates) == 1 else rate.wait_for(start, share * total)
        for rate, total, share in zip(rates, totals, shares, strict=True)
    ]
    return np.concatenate(waits), np.repeat(np.arange(len(counts)), counts)


def renewal_arrivals(
    rng: np.random.Generator, law: Law, firsts: Floats, horizon: float, budget: Budget
) -> tuple[Floats, Ints]:
    """The waits to a renewal process's arrivals, and their paths, given each path's first wait."""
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


class Channels:
    """One channel for each source type and each decay at which it acts.

    With `stages`, the last component's delay is a sum of waits at those multiples of its decay.
    Such channels serve only to draw `generations`.

    Attributes:
        sources: the type whose events feed the channel.
        decays: the channel's decay.
        weights: `weights[i, c]` is the mean number of children of type i through channel c.
        places: the channel of each target, source and component.
    """

    def __init__(self, w: Floats, b: Floats, stages: Floats | Sequence[float] = (1.0,)) -> None:
        targets, sources, parts = np.indices(w.shape).reshape(3, -1)
        staged = (parts == w.shape[2] - 1) & (len(stages) > 1)
        pairs, channel = np.unique(np.c_[sources, b.ravel(), staged], axis=0, return_inverse=True)
        self._is_staged, self._waits = pairs[:, 2] > 0, 1 / np.array(stages)
        self.sources, self.decays = pairs[:, 0].astype(np.int64), pairs[:, 1].copy()
        self.weights, self.places = np.zeros((len(w), len(pairs))), channel.reshape(w.shape)
        np.add.at(self.weights, (targets, channel.ravel()), w.ravel())

    def generations(
        self,
        rng: np.random.Generator,
        times: Floats,
        codes: Ints,
        end: float,
        budget: Budget,
        fertility: Callable[[int], Floats] | None = None,
    ) -> Iterator[tuple[Floats, Ints, Ints]]:
        """Yield each generation's times up to `end`, types, and parents in the one before."""
        kinds = len(self.weights)
        while len(times) and len(self.decays):
            counts = np.bincount(codes, minlength=kinds)
            factors = None if fertility is None else fertility(len(times))
            totals = np.bincount(codes, factors, kinds)
            sizes = rng.poisson(np.minimum(self.weights * totals[self.sources], 1e15)).ravel()
            if sizes.sum() > 4 * budget.left + 1e6:
                raise budget.exhausted()
            targets, channel = np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(self.decays))
            source = self.sources[channel]
            by_type, firsts = np.argsort(codes, kind="stable"), (np.cumsum(counts) - counts)[source]
            if factors is None:
                places = firsts + rng.integers(counts[source])
            else:
                shares = np.r_[0.0, np.cumsum(factors[by_type])]
                drawn = shares[firsts] + totals[source] * rng.random(len(source))
                places = np.searchsorted(shares, drawn, "right") - 1
                places = np.minimum(places, firsts + counts[source] - 1)
            parents = by_type[places]
            delays, staged = rng.standard_exponential(len(parents)), self._is_staged[channel]
            delays[staged] = (
                rng.standard_exponential((staged.sum(), len(self._waits))) @ self._waits
            )
            born = times[parents] + delays / self.decays[channel]
            in_time = born <= end
            budget.spend(int(in_time.sum()))
            times, codes = born[in_time], targets[in_time]
            yield times, codes, parents[in_time]
