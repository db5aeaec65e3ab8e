"""Forecasts from the moments of a learner's batch, whose parameters move."""

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.filters.hawkes import Parameters, RowOutlook, Structure


class MovingOutlook(RowOutlook):
    """Moment n has the parameters `table[which[n]]`, as in the learner's `Batch`.

    Attributes:
        versions: those of each moment's parameters.
        horizons: the one that each moment's stream found for itself. They may stand for a horizon.
    """

    def __init__(
        self,
        shared: Structure,
        table: Floats,
        which: Ints,
        sums: Floats,
        befores: Floats | None = None,
    ) -> None:
        c = len(shared.sources)
        d = (table.shape[1] - 2 - c) // (c + 1)
        w = table[:, 2 + d : 2 + d + d * c].copy().reshape(len(table), d, c)
        mu, b = table[:, 2 : 2 + d].copy(), table[:, 2 + d + d * c :].copy()
        sets = Parameters(mu, w, b, shared)
        super().__init__(sets, which, sums, befores)
        sets.horizons = table[:, 1].copy()
        self.versions, self.horizons = table[:, 0].astype(np.int64)[which], sets.horizons[which]

    def branching_ratios(self) -> Floats:
        d = self._sets.mu.shape[1]
        matrices = self._sets.w @ (self._sets.sources[:, None] == np.arange(d))
        ratios = matrices[:, 0, 0] if d == 1 else np.abs(np.linalg.eigvals(matrices)).max(axis=1)
        return np.asarray(ratios[self._which])
