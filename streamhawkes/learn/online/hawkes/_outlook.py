"""Forecasts from the moments of a learner's batch, whose parameters move."""

from abc import abstractmethod

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.varying import Grid
from streamhawkes.filters import Outlook
from streamhawkes.filters.hawkes import (
    Parameters,
    RowOutlook,
    Structure,
    VaryingOutlook,
    VaryingParameters,
)
from streamhawkes.learn.online.hawkes._e_step import Served
from streamhawkes.model import Impact


class Moving(Outlook):
    """Moment n has the kernel's sums `sums[n]`, under the model numbered `which[n]` in `served`.

    Attributes:
        versions: that of each moment's model.
        horizons: that of each moment's stream. They may stand for a horizon.
    """

    versions: Ints
    horizons: Floats

    @abstractmethod
    def branching_ratios(self) -> Floats:
        """That of each moment's model."""


class MovingOutlook(RowOutlook, Moving):
    """At constant rates."""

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


class MovingVaryingOutlook(VaryingOutlook, Moving):
    """At a periodic rate."""

    def __init__(
        self,
        grid: Grid,
        impact: Impact | None,
        served: Served,
        which: Ints,
        sums: Floats,
        positions: Floats,
    ) -> None:
        sets = VaryingParameters(
            grid, served.rates, served.weights[:, 0].copy(), served.decays, impact
        )
        super().__init__(sets, which, sums, positions)
        self.versions, self.horizons = served.versions[which], served.horizons[which]

    def branching_ratios(self) -> Floats:
        return np.asarray(self._sets.w.sum(axis=1)[self._which])
