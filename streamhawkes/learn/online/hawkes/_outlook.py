"""Forecasts from the moments of a learner's batch, whose parameters move."""

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.filters.hawkes import Parameters, RowOutlook, Structure
from streamhawkes.learn.online.hawkes._e_step import Served


class MovingOutlook(RowOutlook):
    """Moment n has the kernel's sums `sums[n]`, under the model numbered `which[n]` in `served`.

    Attributes:
        versions: that of each moment's model.
        horizons: the one that each moment's stream found for itself. They may stand for a horizon.
    """

    def __init__(
        self,
        structure: Structure,
        served: Served,
        which: Ints,
        sums: Floats,
        intensities: Floats | None = None,
    ) -> None:
        parameters = Parameters(served.rates, served.weights, served.decays, structure)
        super().__init__(parameters, which, sums, intensities)
        parameters.horizons = served.horizons
        self.versions, self.horizons = served.versions[which], served.horizons[which]

    def branching_ratios(self) -> Floats:
        types = self._sets.mu.shape[1]
        matrices = self._sets.w @ (self._sets.sources[:, None] == np.arange(types))
        if types == 1:
            return np.asarray(matrices[self._which, 0, 0])
        return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=1)[self._which])
