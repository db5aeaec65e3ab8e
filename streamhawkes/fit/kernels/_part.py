"""The kernel's part of a general fit: any form of kernel, and the impact of observed marks."""

import math
from typing import Protocol

import numpy as np

from streamhawkes._base import Floats, InputError, require_choice
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.optimise import join_bounds
from streamhawkes.model import Impact, Kernel, Model

Sizes = list[Floats] | None
"""For each window, the factor on each event's offspring; None if all are 1."""


class Form(Protocol):
    """A family of kernels on given windows. `shares` are the events' chances of being offspring."""

    bounds: tuple[Floats, Floats]

    def excite(self, point: Floats, sizes: Sizes) -> tuple[list[Floats], float]:
        """The excitation at each window's scored events, and its integral over all windows."""
        ...

    def gradient(self, point: Floats, sizes: Sizes, shares: Floats) -> Floats:
        """The gradient of sum(shares log excitation) less the integral."""
        ...

    def improve(self, point: Floats, sizes: Sizes, shares: Floats, complete: bool) -> Floats:
        """A point where that is higher: directly, or by way of each event's expected parents."""
        ...

    def kernel(self, point: Floats) -> Kernel | None: ...
    def parameters(self, point: Floats) -> dict[str, float]: ...
    def point_of(self, model: Model) -> Floats: ...


class ImpactScale:
    """An impact's coefficient as one coordinate with no unit, or as none if it is fixed."""

    def __init__(self, sample: Sample, form: str, fixed: float | None) -> None:
        require_choice("impact", form, ["linear", "power", "exponential"])
        marks = np.sort(np.concatenate([w.marks for w in sample.windows if w.marks is not None]))
        if (form == "linear" and marks[0] < 0) or (form == "power" and marks[0] <= 0):
            raise InputError(
                f'a mark is {marks[0]}, which a {form} impact cannot take; use impact="exponential"'
            )
        if marks[0] == marks[-1]:
            raise InputError(f"every mark is {marks[0]}, so they say nothing; leave them out")
        values, counts = _summarise(marks)
        law = {"form": form, "marks": values.tolist(), "frequencies": counts.tolist()}
        self._template, self._fixed = (
            Impact.model_validate({**law, "coefficient": fixed or 0}),
            fixed,
        )
        # A coordinate of 1 spreads the log impact over 3, from the least mark to the greatest.
        spread = np.ptp(np.log(marks) if form == "power" else marks) / 3
        self._unit = float(marks.mean() if form == "linear" else spread)
        self.bounds = np.full(int(fixed is None), -25.0), np.full(int(fixed is None), 25.0)

    def impact(self, point: Floats) -> Impact:
        """The impact at a point."""
        if self._fixed is not None:
            return self._template
        scaled = math.exp(point[0]) if self._template.form == "linear" else float(point[0])
        return self._template.model_copy(update={"coefficient": scaled / self._unit})

    def point_of(self, model: Model) -> Floats:
        """The point of a model's impact; that of a mild one if it has none of this form."""
        if (
            self._fixed is not None
            or model.impact is None
            or model.impact.form != self._template.form
        ):
            return np.zeros(len(self.bounds[0]))
        scaled = model.impact.coefficient * self._unit
        return np.array([math.log(scaled + 1e-300) if model.impact.form == "linear" else scaled])


def _summarise(marks: Floats) -> tuple[Floats, Floats]:
    """At most 256 values with their counts: means of sorted groups, single at the extremes."""
    values, counts = np.unique(marks, return_counts=True)
    if len(values) > 256:
        half = np.geomspace(1, len(marks) / 2, 128).astype(int)
        firsts = np.unique(np.r_[0, half, len(marks) - half])
        counts = np.diff(np.r_[firsts, len(marks)])
        values = np.add.reduceat(marks, firsts) / counts
    return values, counts.astype(float)


class KernelPart:
    """A form and perhaps an impact. A point is the form's coordinates, then the impact's."""

    def __init__(self, sample: Sample, form: Form, scale: ImpactScale | None) -> None:
        self._windows, self._form, self._scale = sample.windows, form, scale
        self._cut = len(form.bounds[0])
        self.bounds = form.bounds if scale is None else join_bounds(form.bounds, scale.bounds)

    def excite(self, point: Floats) -> tuple[list[Floats], float]:
        """The excitation at each window's scored events, and its integral over all windows."""
        return self._form.excite(point[: self._cut], self._sizes(point))

    def gradient(self, point: Floats, shares: Floats) -> Floats:
        """The log-likelihood's gradient, given each event's probability of being offspring."""
        gradient = self._form.gradient(point[: self._cut], self._sizes(point), shares)
        if len(point) == self._cut:
            return gradient
        below, above = (self._expected(point, step, shares) for step in (-1e-4, 1e-4))
        return np.append(gradient, (above - below) / 2e-4)

    def improve(self, point: Floats, shares: Floats, complete: bool) -> Floats:
        """The M-step."""
        point = point.copy()
        if len(point) > self._cut:
            below, here, above = (self._expected(point, s, shares) for s in (-1e-3, 0.0, 1e-3))
            step = np.clip(5e-4 * (above - below) / (abs(2 * here - above - below) + 1e-12), -1, 1)
            step = np.clip(step, self.bounds[0][-1] - point[-1], self.bounds[1][-1] - point[-1])
            better = (
                s for s in step / 4.0 ** np.arange(4) if self._expected(point, s, shares) > here
            )
            point[-1] += next(better, 0.0)
        own = point[: self._cut]
        own[:] = self._form.improve(own, self._sizes(point), shares, complete)
        return point

    def kernel(self, point: Floats) -> Kernel | None:
        """The kernel at a point."""
        return self._form.kernel(point[: self._cut])

    def impact(self, point: Floats) -> Impact | None:
        """The impact at a point."""
        return None if self._scale is None else self._scale.impact(point[self._cut :])

    def parameters(self, point: Floats) -> dict[str, float]:
        """The parameters by name."""
        impact, named = self.impact(point), self._form.parameters(point[: self._cut])
        return named if impact is None else {**named, "impact": impact.coefficient}

    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model's kernel and impact."""
        point = self._form.point_of(model)
        return point if self._scale is None else np.append(point, self._scale.point_of(model))

    def _sizes(self, point: Floats) -> Sizes:
        impact = self.impact(point)
        if impact is None:
            return None
        return [impact(w.marks) for w in self._windows if w.marks is not None]

    def _expected(self, point: Floats, step: float, shares: Floats) -> float:
        """The M-step's objective, with the impact's coordinate moved by a step."""
        excitations, integral = self.excite(np.append(point[:-1], point[-1] + step))
        return float(shares @ np.log(np.concatenate(excitations) + 1e-300)) - integral
