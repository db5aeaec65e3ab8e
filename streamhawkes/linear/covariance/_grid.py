"""A covariance density on an even grid of lags: what every solver starts from."""

from dataclasses import dataclass, replace

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.linear._moments import Spectrum


@dataclass(frozen=True, eq=False)
class Covariance:
    """Means of C(u) under triangles that peak at lags 0, h, 2h, ... and end at their neighbours.

    They are C(kh) to second order, but the first, whose triangle is cut in half, is C(h / 3).
    They are also the covariances of counts in bins of width h, so no mass is lost however fast
    C falls.

    Attributes:
        rates: the mean rates L.
        step: h.
        values: the means, in the shape (steps, d, d).
        duration: the length of time that was observed.
    """

    rates: Floats
    step: float
    values: Floats
    duration: float

    @property
    def scales(self) -> Floats:
        """The roots of the rates; for a type with no events, any number serves."""
        return np.sqrt(np.where(self.rates > 0, self.rates, 1.0))

    @property
    def standard(self) -> Floats:
        """h L^-1/2 C L^-1/2, which has no unit, and beside which the atom is the identity."""
        return self.step * self.values / np.outer(self.scales, self.scales)

    @property
    def noise(self) -> Floats:
        """Roughly the variance of a standard value from pairs in a plain bin of width h."""
        chance = np.outer(self.scales, self.scales) ** 2
        return np.asarray(self.step / self.duration * np.maximum(1 + self.values / chance, 0))

    @staticmethod
    def at_nodes(values: Floats) -> Floats:
        """The values, with the first carried back from a third of a step to lag 0."""
        return np.concatenate([[(3 * values[0] - values[1]) / 2], values[1:]])

    def coarsened(self, factor: int) -> "Covariance":
        """The same on every `factor`-th lag. A wide triangle is a sum of narrow ones."""
        masses = self.values / factor
        masses[0] /= 2
        blocks = masses.reshape(-1, factor, *masses.shape[1:])
        passed = np.tensordot(np.arange(factor) / factor, blocks, axes=(0, 1))
        values = blocks.sum(axis=1) - passed
        values[1:] += passed[:-1]
        values[0] *= 2
        return replace(self, step=self.step * factor, values=values)


def of_spectrum(spectrum: Spectrum, support: float, steps: int, duration: float) -> Covariance:
    """A model's covariance, by Gauss rules on pieces that shrink towards lag 0."""
    step = support / steps
    edges = np.unique(np.r_[4.0 ** -np.arange(40), np.arange(steps + 1), 1.25, 1.5])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    places = (edges[:-1, None] + half * (1 + nodes)).ravel()
    masses = spectrum.covariance(places * step) * (half * weights).reshape(-1, 1, 1)
    cells, values = places.astype(int), np.zeros((steps + 1, *masses.shape[1:]))
    passed = masses * (places - cells)[:, None, None]
    np.add.at(values, cells, masses - passed)
    np.add.at(values, cells + 1, passed)
    values[0] *= 2
    return Covariance(spectrum.rates, step, values[:-1], duration)
