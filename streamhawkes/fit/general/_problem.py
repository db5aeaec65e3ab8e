"""A model as two parts, which the causes of the events tie together.

Given the excitation at each event, the immigration's part smooths out what is hidden. Given the
probability that each event is the kernel's offspring, the two parts are independent. That yields
EM's steps and, by Fisher's identity, the exact gradient.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import join_bounds
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels import Form
from streamhawkes.model import Immigration, Model


@dataclass(frozen=True, eq=False)
class Expectation:
    """An E-step.

    Attributes:
        value: the log-likelihood, but for minus the integral of the kernel's excitation.
        p_offspring: for each scored event of all windows, the chance that the kernel caused it.
        statistics: what the immigration's own gradient and M-step need.
    """

    value: float
    p_offspring: Floats
    statistics: Any


class ImmigrationPart(Protocol):
    """A family of immigration on given windows. Its coordinates should have no unit."""

    bounds: tuple[Floats, Floats]

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        """The E-step, from the excitation at each window's scored events."""

    def gradient(self, point: Floats, statistics: Any, /) -> Floats:
        """The log-likelihood's gradient in this part's coordinates."""

    def improve(self, point: Floats, statistics: Any, /) -> Floats:
        """The M-step, within the bounds."""

    def immigration(self, point: Floats) -> Immigration:
        """The immigration at a point."""

    def parameters(self, point: Floats) -> dict[str, float]:
        """Its parameters by name, fixed ones included."""

    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model's immigration, which may be of another family."""


class Problem:
    """Both parts. A point is the immigration's coordinates, then the kernel's."""

    def __init__(self, sample: Sample, immigration: ImmigrationPart, kernel: Form) -> None:
        self.sample, self.immigration, self.kernel = sample, immigration, kernel
        self.bounds = join_bounds(immigration.bounds, kernel.bounds)
        self.cut = len(immigration.bounds[0])

    def expect(self, point: Floats) -> tuple[float, Expectation]:
        """The log-likelihood, and the E-step."""
        excitations, integral = self.kernel.excite(self.sample, point[self.cut :])
        found = self.immigration.expect(point[: self.cut], excitations)
        return found.value - integral, found

    def gradient(self, point: Floats, found: Expectation) -> Floats:
        """The log-likelihood's gradient, from the E-step at this point."""
        own = self.immigration.gradient(point[: self.cut], found.statistics)
        rest = self.kernel.gradient(self.sample, point[self.cut :], found.p_offspring)
        return np.append(own, rest)

    def improve(self, point: Floats, found: Expectation, complete: bool) -> Floats:
        """The M-step of complete or semi-complete EM."""
        own = self.immigration.improve(point[: self.cut], found.statistics)
        rest = self.kernel.improve(self.sample, point[self.cut :], found.p_offspring, complete)
        return np.append(own, rest)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        value, found = self.expect(point)
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(point))
        return value, self.gradient(point, found)

    def em_step(self, point: Floats, complete: bool) -> tuple[float, Floats]:
        """The log-likelihood at a point, and the next point."""
        value, found = self.expect(point)
        if not np.isfinite(value):
            return -np.inf, point
        return value, self.improve(point, found, complete)

    def model(self, point: Floats) -> Model:
        """The model at a point."""
        return Model(
            immigration=self.immigration.immigration(point[: self.cut]),
            kernel=self.kernel.kernel(point[self.cut :]),
            impact=self.kernel.impact(point[self.cut :]),
        )

    def parameters(self, point: Floats) -> dict[str, float]:
        """The model's parameters by name."""
        own = self.immigration.parameters(point[: self.cut])
        return own | self.kernel.parameters(point[self.cut :])

    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model, which may have other kinds of part."""
        point = np.concatenate([self.immigration.point_of(model), self.kernel.point_of(model)])
        return np.asarray(np.clip(point, *self.bounds))
