"""Declustering: which events came from outside, and which event bore each of the others."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes import filters
from streamhawkes._base import Floats, InputError, Ints, Seed, Ties, generator, whole_number
from streamhawkes.events import Window
from streamhawkes.filters import windows_for
from streamhawkes.model import Histogram, Model, MultiExpSum, Spline, require_model, terms_of

_PAIRS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Declustering:
    """The causes of the events in the light of them all; each array has one entry an event.

    An event at the start counts as an immigrant.
    """

    _posterior: filters.Posterior = field(repr=False)
    _parents: "_Parents" = field(repr=False)
    _history: int = field(repr=False)

    @property
    def p_immigrant(self) -> Floats:
        """The probability that the event is an immigrant."""
        return np.concatenate([np.ones(self._history), self._posterior.p_immigrant])

    @property
    def p_offspring(self) -> Floats:
        """The probability that it is self-excited: the child of an earlier event."""
        return np.concatenate([np.zeros(self._history), self._posterior.p_offspring])

    @property
    def p_burst(self) -> Floats:
        """The probability that it belongs to a burst of shot noise."""
        return np.maximum(1 - self.p_immigrant - self.p_offspring, 0)

    @property
    def parent(self) -> Ints:
        """The index of its most likely parent, should it have one; -1 if no event can be."""
        return self._parents.likeliest[0]

    @property
    def p_parent(self) -> Floats:
        """The probability that it is the child of that event."""
        return self.p_offspring * self._parents.likeliest[1]

    def sample_immigrants(self, draws: int = 1, *, seed: Seed = None) -> NDArray[np.bool_]:
        """Joint draws of which events are immigrants, one row a draw."""
        rng, draws = generator(seed), whole_number("draws", draws, 1)
        return np.array([self._causes(rng) == filters.IMMIGRANT for _ in range(draws)])

    def sample_trees(self, draws: int = 1, *, seed: Seed = None) -> Ints:
        """Joint draws of each event's parent, one a row: -1 for an immigrant, -2 in a burst."""
        rng, trees = generator(seed), []
        for _ in range(whole_number("draws", draws, 1)):
            causes = self._causes(rng)
            tree = np.where(causes == filters.BURST, -2, -1)
            children = np.flatnonzero(causes == filters.OFFSPRING)
            tree[children] = self._parents.draw(children, rng)
            trees.append(tree)
        return np.array(trees)

    def _causes(self, rng: np.random.Generator) -> Ints:
        return np.append(np.full(self._history, filters.IMMIGRANT), self._posterior.sample(rng))


def decluster(
    model: Model,
    times: ArrayLike,
    start: float | None = None,
    end: float | None = None,
    *,
    types: Any = None,
    marks: Any = None,
    ties: Ties = "error",
    covariates: Any = None,
) -> Declustering:
    """What caused each event of one realisation, in the light of all of them.

    Args:
        model, times, start, end, types, marks, ties, covariates: as for `log_likelihood`.

    >>> import streamhawkes as sh
    >>> kernel = sh.ExpSum(weights=[0.5], decays=[4.0])
    >>> model = sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel)
    >>> decluster(model, [0.0, 0.1, 9.0]).p_immigrant.round(2).tolist()
    [1.0, 0.43, 1.0]
    """
    window, *others = windows_for(
        model, times, start, end, ties, types=types, marks=marks, covariates=covariates
    )
    if others:
        raise InputError("decluster takes one realisation; call it for each")
    return decluster_window(require_model(model), window)


def decluster_window(model: Model, window: Window) -> Declustering:
    """`decluster` for a checked window."""
    state, codes = filters.state_for(model, window), filters.Arrivals.of(model, window).codes
    posterior, excitation = state.causes(window)
    totals = np.concatenate([np.zeros(len(window.times) - len(excitation)), excitation])
    return Declustering(posterior, _Parents(model, window, codes, totals), window.history)


class _Parents:
    """Event k bore event i in proportion to its part of i's excitation. No n by n array is made."""

    def __init__(self, model: Model, window: Window, codes: Ints | None, totals: Floats) -> None:
        self._kernel, self._times, self._codes = model.kernel, window.times, codes
        self._sizes, self._totals = filters.sizes_of(model, window), totals

    @cached_property
    def likeliest(self) -> tuple[Ints, Floats]:
        """Each event's likeliest parent, and that parent's share of its excitation."""
        parents, best = np.full(len(self._times), -1), np.zeros(len(self._times))
        left, open_ = self._totals.copy(), self._totals > 0
        falling = not isinstance(self._kernel, Histogram | Spline | MultiExpSum)
        for rows, columns, parts in self._bands(open_):
            top = parts.argmax(axis=1)
            found = parts[np.arange(len(rows)), top]
            better = found > best[rows]
            parents[rows[better]], best[rows[better]] = columns[better, top[better]], found[better]
            left[rows] -= parts.sum(axis=1)
            bound = left[rows]
            if falling:
                reach = self._heights(rows[:, None], columns[:, -1:])[:, 0] * self._sizes.max()
                bound = np.minimum(bound, reach)
            open_[rows] = bound > best[rows]
        return parents, np.minimum(best / np.maximum(self._totals, 1e-300), 1)

    def draw(self, children: Ints, rng: np.random.Generator) -> Ints:
        """A parent for each of these events."""
        parents, left = np.full(len(self._times), -1), np.zeros(len(self._times))
        left[children] = rng.random(len(children)) * self._totals[children] + 1e-300
        open_ = left > 0
        for rows, columns, parts in self._bands(open_):
            sums = np.cumsum(parts, axis=1)
            # Should rounding leave a little over, the last possible parent takes it.
            reached = (sums >= np.minimum(left[rows], sums[:, -1])[:, None]).argmax(axis=1)
            some = sums[:, -1] > 0
            parents[rows[some]] = columns[some, reached[some]]
            left[rows] -= sums[:, -1]
            open_[rows] = left[rows] > 0
        return parents[children]

    def _bands(self, open_: NDArray[np.bool_]) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Ever earlier events, and their parts in the excitation of each that is still open."""
        lag, width = 1, 2
        while len(waiting := lag + np.flatnonzero(open_[lag:])):
            for rows in np.array_split(waiting, 1 + len(waiting) * width // _PAIRS_AT_ONCE):
                columns = rows[:, None] - lag - np.arange(width)
                exists, columns = columns >= 0, np.maximum(columns, 0)
                heights = self._heights(rows[:, None], columns)
                yield rows, columns, heights * self._sizes[columns] * exists
            lag, width = lag + width, min(2 * width, 4096)

    def _heights(self, rows: Ints, columns: Ints) -> Floats:
        lags, kernel = self._times[rows] - self._times[columns], self._kernel
        if isinstance(kernel, MultiExpSum) and self._codes is not None:
            link = self._codes[rows], self._codes[columns]
            w, b = (part[link] for part in terms_of(kernel))
            return np.asarray((w * b * np.exp(-b * lags[..., None])).sum(-1).clip(0) * (lags > 0))
        return np.zeros_like(lags) if kernel is None else kernel(lags)
