"""A kernel-smoothed rate, and the choice of its bandwidth.

EM's M-step for the rate is replaced by a Gaussian smoothing of the events' immigrant probabilities,
reflected at the window's ends so that their total is kept (Wheatley, Filimonov and Sornette).
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import numpy as np

from streamhawkes._base import Floats, InputError, finite_number
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general._problem import Problem
from streamhawkes.fit.general._rate import RatePart, span_of
from streamhawkes.fit.optimise import accelerate
from streamhawkes.model import Model, SmoothRate, traits_of

_STEPS_A_BANDWIDTH = 8
_MOST_STEPS = 20_000


class SmoothPart(RatePart):
    """The rate for one bandwidth. With `rates` it is held there, and has no coordinates."""

    def __init__(self, sample: Sample, bandwidth: float, rates: tuple[float, ...] = ()) -> None:
        start, end = span_of(sample)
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

    def _blur(self, values: Floats) -> Floats:
        """The cosine transform makes the reflection exact."""
        from scipy.fft import dct, idct

        return np.asarray(idct(dct(values) * self._gains))


def smooth_rate(
    request: Request, problem_of: Callable[[RatePart], Problem], starts: list[Model]
) -> tuple[SmoothPart, Model]:
    """The smoothed rate, held, and the model that goes with it.

    Bandwidths are tried from the whole span downwards, and the one with the lowest AIC is kept. The
    search stops soon after the first minimum: a far smaller bandwidth would score well only by
    following the clusters themselves, with hindsight.
    """
    sample, given = request.sample, request.options.get("bandwidth")
    start, end = span_of(sample)
    smallest = max(10 / sample.rate, (end - start) * _STEPS_A_BANDWIDTH / _MOST_STEPS)
    count = max(1, int(math.log((end - start) / smallest, 1.5)))
    bandwidths = (
        ((end - start) / 1.5 ** np.arange(count)).tolist()
        if given is None
        else [checked_bandwidth(given)]
    )

    def settle(bandwidth: float, model: Model, tolerance: float) -> tuple[float, float, Model]:
        part = SmoothPart(sample, bandwidth)
        problem = problem_of(part)
        step = partial(problem.em_step, complete=request.method == "complete-em")
        cycles = request.max_iterations if tolerance < 1e-3 else 25
        point, trace = accelerate(
            step, problem.point_of(model), problem.bounds, cycles, tolerance, False
        )
        return trace[-1] - part.freedom, bandwidth, problem.model(point)

    found: list[tuple[float, float, Model]] = []
    for number, bandwidth in enumerate(bandwidths):
        request.progress(f"bandwidth {bandwidth:.4g}")
        # A slow kernel can stand in for the rate's drift, so the first starts are tried anew.
        models = starts[:3] + [model for _, _, model in found[-1:]]
        found.append(max((settle(bandwidth, model, 1e-2) for model in models), key=itemgetter(0)))
        best = max(found, key=itemgetter(0))
        if number - found.index(best) >= 3 and best[0] - found[-1][0] > 15:
            break
    _, bandwidth, model = settle(best[1], best[2], 1e-6)
    rate = traits_of(model.immigration).rate
    assert isinstance(rate, SmoothRate)
    return SmoothPart(sample, bandwidth, rate.rates), model


def checked_bandwidth(given: object) -> float:
    """A bandwidth that the user gave."""
    if (bandwidth := finite_number("bandwidth", given)) <= 0:
        raise InputError(f"bandwidth is {given}; give a positive length of time")
    return bandwidth
