"""What all families share in finding the distribution of the count within a horizon.

An event and all its descendants are a cluster. A count is a sum over independent clusters, so its
generating function follows from theirs. `_numeric/quantiles.py` turns that into quantiles.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric import clusters, varying
from streamhawkes._numeric.clusters import Sizes
from streamhawkes._numeric.fourier import Complexes
from streamhawkes._numeric.quantiles import Generating, Rung, pairs
from streamhawkes._numeric.steps import Steps
from streamhawkes.model import Impact

_Value = TypeVar("_Value")


class Memo:
    """What has been worked out for the last few horizons."""

    def __init__(self, room: int = 128) -> None:
        self._room = room
        self._known: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        value: _Value | None = self._known.get(key)
        if value is None:
            if len(self._known) >= self._room:
                self._known = {}
            value = self._known[key] = make()
        return value

    def of(self, horizon: float, make: Callable[[float], _Value]) -> _Value:
        """`get` for a function of the horizon, and quicker."""
        value: _Value | None = self._known.get(horizon)
        return self.get(horizon, partial(make, horizon)) if value is None else value


@lru_cache(maxsize=64)
def impact_law(impact: Impact | None) -> Sizes:
    """The factor by which a mark multiplies an event's offspring, as a few values with chances."""
    return Sizes.of(impact(impact.marks), impact.probabilities) if impact else Sizes()


def convolved(mesh: Floats, unit: Floats, rate: Steps, times: Floats) -> Floats:
    """What a rate gives within the mesh's span of each time, if a unit rate gives `unit` on it."""
    if len(rate.rates) == 1:
        return np.asarray(rate.rates[0] * unit[-1:])
    return varying.convolved(varying.Grid.of(rate), rate.rates, times - rate.edges[0], mesh, unit)


class Clusters:
    """The clusters of a kernel of one type, for lags up to a horizon, at the points z of a rung.

    Args:
        fastest, fineness: a rate that the immigration needs the mesh to follow, and how much finer
            than the kernel it needs it.

    Attributes:
        tables: those of its `Generating`.
        values: on the mesh, the generating function less 1 of an event and its descendants.
    """

    def __init__(
        self,
        w: Floats,
        b: Floats,
        sizes: Sizes,
        horizon: float,
        rung: Rung,
        fastest: float = 0.0,
        fineness: float = 1.0,
    ) -> None:
        kernel = clusters.Kernel(np.zeros(1), w[None], b, np.zeros(len(b), np.int64), sizes)
        fastest = max(fastest, clusters.speed(kernel.w, b, sizes))
        growth = min(rung.growth, 0.1) / fineness
        self.mesh = clusters.mesh_for(horizon, fastest, growth)
        self.tables = np.empty((1, 1 + len(b), len(rung.logs)))
        solved = clusters.solve(kernel, rung.logs, self.mesh, 0.1 * growth**4, self.tables[0])
        self.values: Complexes = solved[:, 0].copy().view(complex)

    def integral(self, values: Complexes, rate: float = 0.0) -> Complexes:
        """On the mesh, the integral from 0 of some values times exp(-rate lag)."""
        return clusters.integrate(self.mesh, pairs(values), rate).view(complex)

    def at(self, values: Complexes, points: Floats) -> Complexes:
        """Values on the mesh, at other points."""
        out, each = np.zeros((len(points), 2 * values.shape[1])), np.arange(len(points))
        clusters.add_interpolated(self.mesh, pairs(values), each, points, np.ones(len(each)), out)
        return out.view(complex)

    def from_rate(self, rate: Steps, times: Floats, of_rate: Complexes) -> Floats:
        """The exponent that a rate gives from each time, given that of a unit rate on the mesh."""
        return convolved(self.mesh, pairs(of_rate), rate, times)

    def generating(self, sums: Floats, exponent: Floats, *factor: Floats) -> Generating:
        """The count's generating function from these sums, given the immigration's part of it."""
        return Generating(self.tables, np.zeros(len(sums), np.int64), sums, exponent, *factor)
