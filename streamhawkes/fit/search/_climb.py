"""Maximum likelihood for a constant Poisson rate and any parametric kernel, from a given start."""

from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels import ExponentialForm, derivatives
from streamhawkes.fit.optimise import Derivatives, LogScale, Optimum, join_bounds, maximise
from streamhawkes.model import Model, Poisson


class HawkesSpace:
    """The models that a fit chooses among. A point is the log rate, if free, then the kernel's."""

    def __init__(self, sample: Sample, rate: float | None, form: ExponentialForm) -> None:
        self.form = form
        self._rate = LogScale([rate], [(1e-30 * sample.rate, 1e3 * sample.rate)])
        self.bounds = join_bounds(self._rate.bounds, form.bounds)

    def split(self, point: Floats) -> tuple[float, Floats]:
        """The rate, and the kernel's point."""
        cut = len(self._rate)
        return float(self._rate.values(point[:cut])[0]), point[cut:]

    def model(self, point: Floats) -> Model:
        """The model at a point."""
        rate, rest = self.split(point)
        return Model(immigration=Poisson(rate=rate), kernel=self.form.kernel(rest))

    def parameters(self, point: Floats) -> dict[str, float]:
        """The model's parameters by name."""
        rate, rest = self.split(point)
        return {"rate": rate, **self.form.parameters(rest)}

    def point(self, rate: float, kernel: Floats) -> Floats:
        """The point of a rate and a kernel's point."""
        return np.concatenate([self._rate.point([rate]), kernel])

    def climb(
        self,
        sample: Sample,
        start: Floats,
        limit: int,
        tolerance: float,
        known: Derivatives | None = None,
    ) -> "Peak":
        """The local optimum above a point, at which the derivatives may be known."""

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            rate, rest = self.split(point)
            return derivatives(sample, rate, len(self._rate) > 0, self.form.terms(rest))

        optimum = maximise(objective, start, self.bounds, limit, tolerance, known)
        rate, rest = self.split(optimum.point)
        terms = self.form.terms(rest)
        return Peak(self, sample, optimum, rate, terms.weights, terms.decays)


@dataclass(frozen=True, eq=False)
class Peak:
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

    def resume(self, sample: Sample, limit: int, tolerance: float) -> "Peak":
        """Climb on from here, perhaps on other events."""
        at = self.optimum
        known = (at.value, at.gradient, at.hessian) if sample is self.sample else None
        return self.space.climb(sample, at.point, limit, tolerance, known)
