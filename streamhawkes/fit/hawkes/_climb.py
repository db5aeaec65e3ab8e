"""Maximum likelihood for a constant Poisson rate and any parametric kernel, from a given start."""

from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.hawkes._derivatives import derivatives
from streamhawkes.fit.kernels import Shape
from streamhawkes.fit.optimise import LogScale, Optimum, join_bounds, maximise
from streamhawkes.model import Model, Poisson


class HawkesSpace:
    """The models that a fit chooses among. A point is the log rate, if free, then the kernel's."""

    def __init__(self, sample: Sample, rate: float | None, shape: Shape) -> None:
        self.shape = shape
        self._rate = LogScale([rate], [(1e-30 * sample.rate, 1e3 * sample.rate)])
        self.bounds = join_bounds(self._rate.bounds, shape.bounds)

    def split(self, point: Floats) -> tuple[float, Floats]:
        """The rate, and the kernel's point."""
        cut = len(self._rate)
        return float(self._rate.values(point[:cut])[0]), point[cut:]

    def model(self, point: Floats) -> Model:
        """The model at a point."""
        rate, rest = self.split(point)
        return Model(immigration=Poisson(rate=rate), kernel=self.shape.kernel(rest))

    def parameters(self, point: Floats) -> dict[str, float]:
        """The model's parameters by name."""
        rate, rest = self.split(point)
        return {"rate": rate, **self.shape.parameters(rest)}

    def climb(
        self, sample: Sample, rate: float, kernel: Floats, max_iterations: int, tolerance: float
    ) -> "Candidate":
        """The local optimum above a rate and a kernel's point."""
        start = np.concatenate([self._rate.point([rate]), kernel])
        return self.climb_from(sample, start, max_iterations, tolerance)

    def climb_from(
        self,
        sample: Sample,
        start: Floats,
        max_iterations: int,
        tolerance: float,
        known: tuple[float, Floats, Floats] | None = None,
    ) -> "Candidate":
        """The local optimum above a point, at which the derivatives may be known."""

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            rate, rest = self.split(point)
            return derivatives(sample, rate, len(self._rate) > 0, self.shape.terms(rest))

        optimum = maximise(objective, start, self.bounds, max_iterations, tolerance, known)
        rate, rest = self.split(optimum.point)
        terms = self.shape.terms(rest)
        return Candidate(self, sample, optimum, rate, terms.weights, terms.decays)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A local optimum, and its rate and exponentials."""

    space: HawkesSpace
    sample: Sample
    optimum: Optimum
    rate: float
    weights: Floats
    decays: Floats

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return self.optimum.value

    def resume(self, sample: Sample, max_iterations: int, tolerance: float) -> "Candidate":
        """Climb on from here, perhaps on other events."""
        at = self.optimum
        known = (at.value, at.gradient, at.hessian) if sample is self.sample else None
        return self.space.climb_from(sample, at.point, max_iterations, tolerance, known)
