"""A model as two parts, which the causes of the events tie together.

Given the excitation at each event, the immigration's part smooths out what is hidden. Given the
probability that each event is the kernel's offspring, the two parts are independent. That yields
EM's steps and, by Fisher's identity, the exact gradient.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamhawkes._base import Floats, InputError, positive_time
from streamhawkes.filters import IndependentPosterior
from streamhawkes.fit._optimise import LogScale, accelerate, join_bounds
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._timing import span_of
from streamhawkes.fit.kernels import Form
from streamhawkes.model import (
    Immigration,
    Model,
    Poisson,
    Rate,
    SmoothRate,
    steps_of,
    traits_of,
    with_rates,
)

_STEPS_A_BANDWIDTH = 8
_MOST_STEPS = 20_000
_MOST_COSINES = 24

RATE_COST = 1.8
"""The nats that each parameter of a smoothed rate must earn."""

STEADY = 1.5
"""A smoothed rate with no more parameters than this is all but constant."""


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
        # Under Poisson immigration, each event's intensity has only one of the steps' rates in it.
        self.separate = self.cut if type(immigration) is RatePart else 0

    def expect(self, point: Floats) -> tuple[float, Expectation]:
        excitations, integral = self.kernel.excite(self.sample, point[self.cut :])
        found = self.immigration.expect(point[: self.cut], excitations)
        return found.value - integral, found

    def gradient(self, point: Floats, found: Expectation) -> Floats:
        """The log-likelihood's gradient, from the E-step at this point."""
        outside = self.immigration.gradient(point[: self.cut], found.statistics)
        rest = self.kernel.gradient(self.sample, point[self.cut :], found.p_offspring)
        return np.append(outside, rest)

    def improve(self, point: Floats, found: Expectation, complete: bool) -> Floats:
        """The M-step of complete or semi-complete EM."""
        outside = self.immigration.improve(point[: self.cut], found.statistics)
        rest = self.kernel.improve(self.sample, point[self.cut :], found.p_offspring, complete)
        return np.append(outside, rest)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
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
        return Model(
            immigration=self.immigration.immigration(point[: self.cut]),
            kernel=self.kernel.kernel(point[self.cut :]),
            impact=self.kernel.impact(point[self.cut :]),
        )

    def parameters(self, point: Floats) -> dict[str, float]:
        outside = self.immigration.parameters(point[: self.cut])
        return outside | self.kernel.parameters(point[self.cut :])

    def point_of(self, model: Model) -> Floats:
        """The point that is nearest to a model, which may have other kinds of part."""
        point = np.concatenate([self.immigration.point_of(model), self.kernel.point_of(model)])
        return np.asarray(np.clip(point, *self.bounds))


class RatePart:
    """A step function whose free rates are the coordinates, in logs.

    It is all of Poisson immigration's part, and a piece of any other that has a rate.
    A step that no window reaches takes the mean of the others.

    Attributes:
        template: a rate that has the steps.
        bins: the step of each scored event, over all windows.
        exposure: how long each step was observed.
    """

    def __init__(self, sample: Sample, template: Rate, fixed: Sequence[float | None]) -> None:
        self.template, self._steps = template, steps_of(template)
        clocks = [(w, self._steps.shifted(w.origin_ns / 1e9)) for w in sample.windows]
        self.bins = np.concatenate([steps.bins(w.scored) for w, steps in clocks])
        self.exposure: Floats = np.sum([s.exposure(w.start, w.end) for w, s in clocks], axis=0)
        self._unseen = (self.exposure <= 1e-12 * sample.duration) & [rate is None for rate in fixed]
        held = [0.0 if unseen else rate for rate, unseen in zip(fixed, self._unseen, strict=True)]
        limits = 1e-12 * sample.rate, 1e3 / sample.shortest_gap
        self._scale = LogScale(held, [limits] * len(held))
        self.bounds = self._scale.bounds

    def rates(self, point: Floats) -> Floats:
        rates = self._scale.values(point)
        rates[self._unseen] = np.average(rates, weights=self.exposure)
        return rates

    def rate(self, point: Floats) -> Rate:
        """The rate as a model holds it."""
        return with_rates(self.template, self.rates(point))

    def count(self, p_immigrant: Floats) -> Floats:
        """The expected immigrants in each step, from each scored event's chance of being one."""
        return np.asarray(np.bincount(self.bins, p_immigrant, len(self.exposure)), float)

    def gradient(self, point: Floats, counts: Floats, /) -> Floats:
        """The log-likelihood's gradient, given the expected immigrants in each step."""
        return np.compress(self._scale.free, counts - self.rates(point) * self.exposure)

    def improve(self, point: Floats, counts: Floats, /) -> Floats:
        return self._scale.point(counts / np.maximum(self.exposure, 1e-300))

    def parameters(self, point: Floats) -> dict[str, float]:
        return dict(zip(names_of(self.template), self.rates(point).tolist(), strict=True))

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
        return Poisson(rate=self.rate(point))


def names_of(template: Rate) -> list[str]:
    if isinstance(template, float):
        return ["rate"]
    return [f"rates[{k}]" for k in range(len(template.rates))]


class SmoothPart(RatePart):
    """The rate for one bandwidth. With `rates` it is held there, and has no coordinates.

    The M-step is a Gaussian smoothing of the events' immigrant probabilities, reflected at the
    window's ends so that their total is kept (Wheatley, Filimonov and Sornette).
    """

    def __init__(self, sample: Sample, bandwidth: float, rates: tuple[float, ...] = ()) -> None:
        start, end = span_of(sample.windows)
        least = _STEPS_A_BANDWIDTH * (end - start) / _MOST_STEPS
        if bandwidth < least * (1 - 1e-9):
            raise InputError(
                f"a bandwidth of {bandwidth:.4g} is too small for a span of {end - start:.4g}; "
                f"give at least {least:.4g}, or fit a periodic rate"
            )
        count = max(128, math.ceil(_STEPS_A_BANDWIDTH * (end - start) / bandwidth - 1e-6))
        template = SmoothRate(start=start, end=end, bandwidth=bandwidth, rates=(1.0,) * count)
        super().__init__(sample, template, rates or [None] * count)
        self._width = bandwidth / (end - start) * count
        self._gains = np.exp(-((math.pi * self._width / count * np.arange(count)) ** 2) / 2)
        self._observed = np.maximum(self._blur(self.exposure), 1e-12 * self.exposure.max())

    @property
    def freedom(self) -> float:
        """The smoother's trace, which counts as its number of parameters."""
        weights = self.exposure / self._observed
        return float(self._gains.sum() * weights.mean())

    def improve(self, point: Floats, counts: Floats, /) -> Floats:
        return super().improve(point, self._blur(counts) / self._observed * self.exposure)

    def parameters(self, point: Floats) -> dict[str, float]:
        return {}

    def loosened(self) -> "_Loosened":
        """The held rate, free to move in as many directions as the smoother has parameters."""
        return _Loosened(self, min(max(round(self.freedom), 1), _MOST_COSINES))

    def _blur(self, values: Floats) -> Floats:
        """The cosine transform makes the reflection exact."""
        from scipy.fft import dct, idct

        return np.asarray(idct(dct(values) * self._gains))


class _Loosened(RatePart):
    """A held rate times the exponential of a short cosine series. It serves standard errors."""

    def __init__(self, held: RatePart, count: int) -> None:
        vars(self).update(vars(held))
        self._held, size = held.rates(np.empty(0)), len(held.exposure)
        self._cosines = np.cos(np.outer(np.arange(count), np.arange(size) + 0.5) * math.pi / size)
        self.bounds = -np.ones(count), np.ones(count)

    def rates(self, point: Floats) -> Floats:
        return np.asarray(self._held * np.exp(point @ self._cosines))

    def gradient(self, point: Floats, counts: Floats, /) -> Floats:
        return np.asarray(self._cosines @ (counts - self.rates(point) * self.exposure))


class BandwidthFit(NamedTuple):
    """A fit at one bandwidth: its log-likelihood, and the parameters of each smoothed rate."""

    value: float
    freedom: float
    bandwidth: float
    model: Model


def smooth_rate(
    request: Request, problem_of: Callable[[RatePart], Problem], starts: list[Model]
) -> tuple[SmoothPart, Model]:
    """The smoothed rate, held, and the model that goes with it."""

    def settle(bandwidth: float, model: Model, tolerance: float) -> BandwidthFit:
        part = SmoothPart(request.sample, bandwidth)
        problem = problem_of(part)
        step = partial(problem.em_step, complete=request.method == "complete-em")
        cycles = request.max_iterations if tolerance < 1e-3 else 25
        point = problem.point_of(model)
        point, trace = accelerate(step, point, problem.bounds, cycles, tolerance, monotone=False)
        return BandwidthFit(trace[-1], part.freedom, bandwidth, problem.model(point))

    *_, bandwidth, model = best_bandwidth(request, settle, starts)
    rate = traits_of(model.immigration).rate
    assert isinstance(rate, SmoothRate)
    return SmoothPart(request.sample, bandwidth, rate.rates), model


def best_bandwidth(
    request: Request, settle: Callable[[float, Model, float], BandwidthFit], starts: list[Model]
) -> BandwidthFit:
    """`settle` fits a bandwidth, from a model and to a tolerance. All types have the same one.

    Bandwidths are tried from the whole span downwards. A smoother follows clusters too, with
    hindsight, which can earn it 1.5 nats a parameter where AIC charges 1. So it is charged
    `RATE_COST`, and 2 nats for varying at all. That says how fast the rate changes, and a lower
    charge may then take the bandwidth two steps further.
    """
    sample, given = request.sample, request.options.get("bandwidth")
    (start, end), rates = span_of(sample.windows), len(sample.counts)
    smallest = max(10 * rates / sample.rate, (end - start) * _STEPS_A_BANDWIDTH / _MOST_STEPS)
    count = max(1, int(math.log((end - start) / smallest, 1.5)))
    tried = ((end - start) / 1.5 ** np.arange(count)).tolist()
    bandwidths = tried if given is None else [positive_time("bandwidth", given)]
    found: list[BandwidthFit] = []
    for number, bandwidth in enumerate(bandwidths):
        request.progress(f"bandwidth {bandwidth:.4g}")
        # A slow kernel can stand in for the rate's drift, so the first starts are tried anew.
        models = starts[:3] + [last.model for last in found[-1:]]
        found.append(
            max((settle(bandwidth, model, 1e-2) for model in models), key=lambda s: s.value)
        )
        merits = [s.value - RATE_COST * rates * s.freedom - 2 * (s.freedom > STEADY) for s in found]
        place = int(np.argmax(merits))
        if number - place >= 3 and merits[place] - merits[-1] > 20:
            break
    best = max(found[place : place + 3], key=lambda fit: fit.value - 1.2 * rates * fit.freedom)
    return settle(best.bandwidth, best.model, 1e-6)
