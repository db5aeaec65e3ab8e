"""A Poisson rate in a general fit: constant, piecewise, periodic or smoothed."""

import math
from collections.abc import Sequence

import numpy as np

from streamhawkes._base import Floats, InputError, finite_number, whole_number
from streamhawkes.events import on_axis
from streamhawkes.filters import IndependentPosterior
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general._problem import Expectation
from streamhawkes.fit.optimise import LogScale
from streamhawkes.model import (
    Model,
    PeriodicRate,
    PiecewiseRate,
    Poisson,
    Rate,
    steps_of,
    traits_of,
)

_PERIODS = {"day": 86_400.0, "week": 604_800.0}


class RatePart:
    """A step function whose free rates are the coordinates, in logs.

    It is all of Poisson immigration's part, and a piece of any other that has a rate.
    A step that no window reaches takes the mean of the others.

    Attributes:
        bins: the step of each scored event, over all windows.
        exposure: how long each step was observed.
    """

    def __init__(self, sample: Sample, template: Rate, fixed: Sequence[float | None]) -> None:
        self._template, self._steps = template, steps_of(template)
        clocks = [(w, self._steps.shifted(w.origin_ns / 1e9)) for w in sample.windows]
        self.bins = np.concatenate([steps.bins(w.scored) for w, steps in clocks])
        self.exposure: Floats = np.sum([s.exposure(w.start, w.end) for w, s in clocks], axis=0)
        self._unseen = (self.exposure <= 1e-12 * sample.duration) & [rate is None for rate in fixed]
        held = [0.0 if unseen else rate for rate, unseen in zip(fixed, self._unseen, strict=True)]
        limits = 1e-12 * sample.rate, 1e3 / sample.shortest_gap
        self._scale = LogScale(held, [limits] * len(held))
        self.bounds = self._scale.bounds

    def rates(self, point: Floats) -> Floats:
        """The rate of each step."""
        rates = self._scale.values(point)
        rates[self._unseen] = np.average(rates, weights=self.exposure)
        return rates

    def rate(self, point: Floats) -> Rate:
        """The rate as a model holds it."""
        rates = tuple(self.rates(point).tolist())
        if isinstance(self._template, float):
            return float(rates[0])
        return self._template.model_copy(update={"rates": rates})

    def count(self, p_immigrant: Floats) -> Floats:
        """The expected immigrants in each step, from each scored event's chance of being one."""
        return np.asarray(np.bincount(self.bins, p_immigrant, len(self.exposure)), float)

    def gradient(self, point: Floats, counts: Floats, /) -> Floats:
        """The log-likelihood's gradient, given the expected immigrants in each step."""
        return np.compress(self._scale.free, counts - self.rates(point) * self.exposure)

    def improve(self, point: Floats, counts: Floats, /) -> Floats:
        """The M-step."""
        return self._scale.point(counts / np.maximum(self.exposure, 1e-300))

    def parameters(self, point: Floats) -> dict[str, float]:
        """The rates by name."""
        return dict(zip(_names(self._template), self.rates(point).tolist(), strict=True))

    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to the rate of a model's immigrants."""
        if (rate := traits_of(model.immigration).rate) is None:
            rate = model.immigration.mean_rate
        middles = (self._steps.edges[:-1] + self._steps.edges[1:]) / 2
        return self._scale.point(steps_of(rate).before(middles))

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        """The E-step, if the immigration is this rate and no more."""
        rates = self.rates(point)
        total = float(rates @ self.exposure)
        found = IndependentPosterior.of(rates[self.bins], total, np.concatenate(excitations))
        return Expectation(found.value, found.p_offspring, self.count(found.p_immigrant))

    def immigration(self, point: Floats) -> Poisson:
        """Poisson immigration at this rate."""
        return Poisson(rate=self.rate(point))


def rate_part(request: Request, sample: Sample) -> RatePart:
    """The requested constant, piecewise or periodic rate."""
    template = _template(request)
    return RatePart(sample, template, [request.fixed.get(name) for name in _names(template)])


def span_of(sample: Sample) -> tuple[float, float]:
    """The first start and the last end of the windows, on the model's clock."""
    return (
        min(window.start + window.origin_ns / 1e9 for window in sample.windows),
        max(window.end + window.origin_ns / 1e9 for window in sample.windows),
    )


def _names(template: Rate) -> list[str]:
    if isinstance(template, float):
        return ["rate"]
    return [f"rates[{k}]" for k in range(len(template.rates))]


def _template(request: Request) -> Rate:
    options, first = request.options, request.windows[0]
    if request.rate == "piecewise":
        bins = options.get("bins", 10)
        if np.ndim(bins) == 0:
            edges = np.linspace(*span_of(request.sample), whole_number("bins", bins, 1) + 1)
        else:
            given = [on_axis("an edge", x, first.origin_ns, first.times) for x in bins]
            edges = np.array(given) + first.origin_ns / 1e9
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("`bins` must be a count, or at least two increasing edges")
        return PiecewiseRate(edges=tuple(edges), rates=(1.0,) * (len(edges) - 1))
    if request.rate == "periodic":
        period = options.get("period", "day" if first.origin_ns else None)
        period = _PERIODS.get(period, period) if isinstance(period, str) else period
        if not (isinstance(period, int | float | np.integer) and 0 < period < math.inf):
            raise InputError(f'period is {period!r}; give a length of time, "day" or "week"')
        count = whole_number("bins", options.get("bins", 24), 1)
        phase = finite_number("phase", options.get("phase", 0.0))
        return PeriodicRate(period=float(period), phase=phase, rates=(1.0,) * count)
    return 1.0
