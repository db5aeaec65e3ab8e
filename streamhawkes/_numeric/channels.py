"""A kernel between types, as the fewest sums that a filter must carry; and its branching."""

from collections.abc import Iterator

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Budget


class Channels:
    """One channel for each source type and each decay at which it acts.

    Attributes:
        sources: the type whose events feed the channel.
        decays: the channel's decay.
        weights: `weights[i, c]` is the mean number of children of type i through channel c.
    """

    def __init__(self, w: Floats, b: Floats) -> None:
        targets, sources, _ = np.indices(w.shape).reshape(3, -1)
        pairs, channel = np.unique(np.c_[sources, b.ravel()], axis=0, return_inverse=True)
        self.sources, self.decays = pairs[:, 0].astype(np.int64), pairs[:, 1].copy()
        self.weights = np.zeros((len(w), len(pairs)))
        np.add.at(self.weights, (targets, channel.ravel()), w.ravel())

    def generations(
        self, rng: np.random.Generator, times: Floats, codes: Ints, end: float, budget: Budget
    ) -> Iterator[tuple[Floats, Ints, Ints]]:
        """Yield each generation's times up to `end`, types, and parents in the one before."""
        kinds = len(self.weights)
        while len(times) and len(self.decays):
            counts = np.bincount(codes, minlength=kinds)
            sizes = rng.poisson(np.minimum(self.weights * counts[self.sources], 1e15)).ravel()
            if sizes.sum() > 4 * budget.left + 1e6:
                raise budget.exhausted()
            targets, channel = np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(self.decays))
            source = self.sources[channel]
            places = (np.cumsum(counts) - counts)[source] + rng.integers(counts[source])
            parents = np.argsort(codes, kind="stable")[places]
            born = times[parents] + rng.standard_exponential(len(parents)) / self.decays[channel]
            in_time = born <= end
            budget.spend(int(in_time.sum()))
            times, codes = born[in_time], targets[in_time]
            yield times, codes, parents[in_time]
