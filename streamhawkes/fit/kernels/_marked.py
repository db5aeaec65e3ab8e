"""Any form of kernel, with the impact of observed marks on each event's offspring."""

import math
from functools import partial

import numpy as np

from streamhawkes._base import Floats, InputError, require_choice
from streamhawkes.fit._optimise import join_bounds
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.kernels._form import Form
from streamhawkes.model import Impact, Kernel, Model


class MarkedForm(Form):
    """A point is the inner form's, then the impact's coefficient with no unit, if that is free."""

    def __init__(self, inner: Form, sample: Sample, law: str | None, fixed: float | None) -> None:
        marks = np.sort(np.concatenate([w.marks for w in sample.windows if w.marks is not None]))
        if law is None:
            law = "power" if marks[0] > 0 else "exponential"
        require_choice("impact", law, ["linear", "power", "exponential"])
        if (law == "linear" and marks[0] < 0) or (law == "power" and marks[0] <= 0):
            raise InputError(
                f"a mark is {marks[0]}, which a {law} impact cannot take; "
                'use `impact="exponential"`'
            )
        if marks[0] == marks[-1]:
            raise InputError(f"every mark is {marks[0]}, so they say nothing; leave them out")
        values, counts = _summarise(marks)
        fields = {"form": law, "marks": values.tolist(), "frequencies": counts.tolist()}
        self._template = Impact.model_validate({**fields, "coefficient": fixed or 0})
        # A coordinate of 1 spreads the log impact over 3, from the least mark to the greatest.
        spread = np.ptp(np.log(marks) if law == "power" else marks) / 3
        self._unit = float(marks.mean() if law == "linear" else spread)
        self._inner, self._cut, self._free = inner, len(inner.bounds[0]), fixed is None
        limit = np.full(int(self._free), 25.0)
        self.bounds = join_bounds(inner.bounds, (-limit, limit))

    def kernel(self, point: Floats) -> Kernel | None:
        return self._inner.kernel(point[: self._cut])

    def impact(self, point: Floats) -> Impact:
        if not self._free:
            return self._template
        scaled = math.exp(point[-1]) if self._template.form == "linear" else float(point[-1])
        return self._template.model_copy(update={"coefficient": scaled / self._unit})

    def parameters(self, point: Floats) -> dict[str, float]:
        named = self._inner.parameters(point[: self._cut])
        return {**named, "impact": self.impact(point).coefficient}

    def point_of(self, model: Model) -> Floats:
        """With a mild impact, if the model has none of this form."""
        point, impact, last = self._inner.point_of(model), model.impact, 0.0
        if self._free and impact is not None and impact.form == self._template.form:
            scaled = impact.coefficient * self._unit
            last = math.log(scaled + 1e-300) if impact.form == "linear" else scaled
        return np.append(point, last) if self._free else point

    def excite(self, sample: Sample, point: Floats) -> tuple[list[Floats], float]:
        return self._inner.excite(*self._within(sample, point))

    def gradient(self, sample: Sample, point: Floats, shares: Floats) -> Floats:
        gradient = self._inner.gradient(*self._within(sample, point), shares)
        if not self._free:
            return gradient
        below, above = (self._expected(sample, point, shares, step) for step in (-1e-4, 1e-4))
        return np.append(gradient, (above - below) / 2e-4)

    def improve(self, sample: Sample, point: Floats, shares: Floats, complete: bool) -> Floats:
        point = point.copy()
        if self._free:
            expected = partial(self._expected, sample, point, shares)
            below, here, above = map(expected, (-1e-3, 0.0, 1e-3))
            step = np.clip(5e-4 * (above - below) / (abs(2 * here - above - below) + 1e-12), -1, 1)
            step = np.clip(step, self.bounds[0][-1] - point[-1], self.bounds[1][-1] - point[-1])
            point[-1] += next((s for s in step / 4.0 ** np.arange(4) if expected(s) > here), 0.0)
        point[: self._cut] = self._inner.improve(*self._within(sample, point), shares, complete)
        return point

    def _within(self, sample: Sample, point: Floats) -> tuple[Sample, Floats]:
        """What the inner form sees: events whose offspring the marks scale, and its own point."""
        impact = self.impact(point)
        sizes = [impact(window.marks) for window in sample.windows if window.marks is not None]
        return sample.sized(sizes), point[: self._cut]

    def _expected(self, sample: Sample, point: Floats, shares: Floats, step: float) -> float:
        """The M-step's objective, with the impact's coordinate moved by a step."""
        excitations, integral = self.excite(sample, np.append(point[:-1], point[-1] + step))
        return float(shares @ np.log(np.concatenate(excitations) + 1e-300)) - integral


def _summarise(marks: Floats) -> tuple[Floats, Floats]:
    """At most 256 values with their counts: means of sorted groups, single at the extremes."""
    values, counts = np.unique(marks, return_counts=True)
    if len(values) > 256:
        half = np.geomspace(1, len(marks) / 2, 128).astype(int)
        firsts = np.unique(np.r_[0, half, len(marks) - half])
        counts = np.diff(np.r_[firsts, len(marks)])
        values = np.add.reduceat(marks, firsts) / counts
    return values, counts.astype(float)
