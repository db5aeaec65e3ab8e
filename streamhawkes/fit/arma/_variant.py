"""The options of a shot-noise fit."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from streamhawkes._base import InputError, ModelError, require_choice, whole_number
from streamhawkes.filters.arma import MAX_PENDING
from streamhawkes.fit._request import EM_METHODS, SPLINES, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.model import (
    ExpSum,
    Kernel,
    Model,
    Rate,
    ShotNoise,
    check_combination,
    require_model,
    uncorrected,
)

SHAPE_LIMITS = (0.05, 1e4)
"""Of gamma marks. Below the first the filter is too slow, and above the last marks do nothing."""

_KERNELS = ("exp-sum", "omori", "histogram", "spline")
_OPTIONS = (
    "burst_kernel", "burst_order", "burst_marks", "observed", "background", "immigrants",
    "immigrant_marks", "max_pending",
)  # fmt: skip


@dataclass(frozen=True)
class Variant:
    """Which kind of shot noise is fitted.

    Attributes:
        exact: whether the burst kernel is one exponential.
        max_pending: bounds the work of an exact fit.
    """

    marks: Literal["exponential", "gamma"] | None
    observed: bool
    background: bool
    kernel: str
    exact: bool
    max_pending: int

    @classmethod
    def of(cls, request: Request) -> Self:
        """From a request's options, and where they are silent from its initial model."""
        options, initial = request.options, request.initial and request.initial.immigration
        shots = initial if isinstance(initial, ShotNoise) else None
        kernel = options.get("burst_kernel", "exp-sum")
        require_choice("burst_kernel", kernel, _KERNELS)
        extra = ["burst_support", "burst_edges"] if kernel in SPLINES else []
        extra += ["samples"] if request.method == "mcem" else []
        request.allow(["mle", *EM_METHODS, "mcem"], [*_OPTIONS, *extra])
        marks = "gamma" if "mark_shape" in request.fixed else shots and shots.marks
        marks = options.get("burst_marks", "gamma" if "immigrant_marks" in options else marks)
        require_choice("burst_marks", marks or "none", ["none", "exponential", "gamma"])
        background = "background" in request.fixed or bool(shots and shots.background)
        background = _flag(options, "background", background and not options.get("observed"))
        observed = _flag(options, "observed", not background and (shots is None or shots.observed))
        if background and observed:
            raise InputError("a background rate goes with `observed=False`")
        if "immigrants" in options and not observed:
            raise InputError("`immigrants` marks events as immigrants, so it needs `observed=True`")
        if "immigrant_marks" in options and ("immigrants" not in options or marks == "none"):
            raise InputError("`immigrant_marks` needs `immigrants`, and a law in `burst_marks`")
        exact = kernel == "exp-sum" and options.get("burst_order", 1) == 1
        if not exact and request.method != "mcem" and "immigrants" not in options:
            raise InputError(
                "only a burst kernel of one exponential can be fitted exactly; "
                'pass `method="mcem"` for this one'
            )
        hidden = {"hidden_immigrants": not observed, "immigrants": "immigrants" in options}
        check_combination(covariates=request.has_covariates, **hidden)
        size = request.fixed.get("burst_size", shots.kernel.branching_ratio if shots else 0)
        most = whole_number("max_pending", options.get("max_pending", max(640, 8 * int(size))), 100)
        return cls(
            marks=None if marks == "none" else marks,
            observed=observed,
            background=background,
            kernel=kernel,
            exact=exact,
            max_pending=most,
        )

    @property
    def cut(self) -> int:
        """Where an exact fit cuts its vector off. Geometric sizes cost far less an entry."""
        cheap = self.marks == "exponential" and self.observed
        return min(self.max_pending * (20 if cheap else 1), MAX_PENDING)

    def slowest_decay(self, sample: Sample) -> float:
        """Slower bursts would keep too many offspring pending, and stand for a drifting rate."""
        return 25 * sample.rate / self.max_pending

    @property
    def held(self) -> dict[str, float]:
        """The values that stand for the parameters which this variant does not have."""
        held = {} if self.background else {"background": 0.0}
        if self.marks != "gamma":
            held["mark_shape"] = 1.0 if self.marks else math.inf
        return held

    def shots(self, rate: Rate, kernel: Kernel, shape: float, background: float) -> ShotNoise:
        """The immigration with these parameters, as far as it has them."""
        return ShotNoise(
            rate=rate,
            kernel=kernel,
            marks=self.marks,
            mark_shape=shape if self.marks == "gamma" else None,
            observed=self.observed,
            background=background if self.background else 0.0,
        )

    def nearest(self, model: Model, sample: Sample) -> ShotNoise:
        """A model's immigration as this variant, with mild values for what it lacks."""
        shots = model.immigration
        if not isinstance(shots, ShotNoise):
            burst = ExpSum(weights=(1.0,), decays=(sample.rate,))
            shots = ShotNoise(rate=shots.mean_rate, kernel=burst)
        background = shots.background or 0.1 * shots.mean_rate
        return self.shots(shots.rate, shots.kernel, shots.mark_shape or 1.0, background)


def shot_noise_of(model: Model) -> ShotNoise:
    """A model's immigration; any other kind than shot noise is refused."""
    model = require_model(model).model_copy(update={"effects": ()})
    if not isinstance(shots := uncorrected(model, "a method for bursts").immigration, ShotNoise):
        raise ModelError(
            f"the immigration is {type(shots).__name__}, which has no bursts; "
            "such a model streams, and has a log_likelihood, as it is"
        )
    return shots


def median_delay(kernel: Kernel) -> float:
    """The lag within which half of a kernel's children come, to a few percent."""
    lags = np.geomspace(1e-8, 1e8, 1001) / float(np.median(kernel.as_exp_sum().kernel.decays))
    return float(lags[np.argmin(np.abs(kernel.integral(lags) - kernel.branching_ratio / 2))])


def _flag(options: Any, name: str, default: bool) -> bool:
    value = options.get(name, default)
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True or False (values are held by `fixed`)")
    return bool(value)
