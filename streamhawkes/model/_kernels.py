"""Kernels: how many children an event has, and how long after it they come."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric import power_law, splines
from streamhawkes.model._base import NotNegative, Parameters, Positive

MOST_ORDER = 20
"""The most exponentials that are fitted or learnt."""


class _Exponentials(Parameters):
    """phi(u) = sum_j weights[j] decays[j] exp(-decays[j] u)."""

    kind: str
    weights: tuple[NotNegative, ...]
    decays: tuple[Positive, ...]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if not self.weights or len(self.weights) != len(self.decays):
            raise ValueError(
                f"has {len(self.weights)} weights and {len(self.decays)} decays; "
                "give one weight for each decay, and at least one"
            )
        return self

    @property
    def branching_ratio(self) -> float:
        """The mean number of children of an event."""
        return math.fsum(self.weights)

    def __call__(self, lags: ArrayLike) -> Floats:
        """What an event adds to the intensity at these lags after it."""
        u, b = np.asarray(lags, dtype=float), np.array(self.decays)
        values = np.exp(-np.multiply.outer(np.maximum(u, 0), b)) @ (b * self.weights)
        return np.asarray(values * (u >= 0))[()]

    def integral(self, lags: ArrayLike) -> Floats:
        """The mean number of children within these lags."""
        u = np.maximum(np.asarray(lags, dtype=float), 0)
        return np.asarray(-np.expm1(-np.multiply.outer(u, self.decays)) @ self.weights)[()]

    def as_exp_sum(self) -> "Approximation":
        """The sum of exponentials through which the kernel streams: itself, with no error."""
        return Approximation(ExpSum(weights=self.weights, decays=self.decays), 0.0, math.inf)


class ExpSum(_Exponentials):
    """The kernel sum_j weights[j] decays[j] exp(-decays[j] u).

    Attributes:
        weights: each component's mean number of children, which has no unit.
        decays: each component's rate of decay, per time unit.

    >>> ExpSum(weights=[0.5, 0.25], decays=[2.0, 50.0]).branching_ratio
    0.75
    """

    kind: Literal["exp-sum"] = Field(default="exp-sum", repr=False)


class Critical(_Exponentials):
    """A sum of exponentials whose branching ratio is fixed at 1 (Crowley, 2018).

    `weights` and `decays` are as for `ExpSum`, and the weights are scaled to sum to 1.

    >>> Critical(weights=[3, 1], decays=[2.0, 50.0]).weights
    (0.75, 0.25)
    """

    kind: Literal["critical"] = Field(default="critical", repr=False)

    @field_validator("weights")
    @classmethod
    def _normalise(cls, weights: tuple[float, ...]) -> tuple[float, ...]:
        total = math.fsum(weights)
        if total == 0:
            raise ValueError("must not all be 0, because they are scaled to sum to 1")
        # Weights that are scaled already stay as they are, so that a saved model loads equal.
        return weights if abs(total - 1) < 1e-14 else tuple(w / total for w in weights)

    @property
    def branching_ratio(self) -> float:
        """Exactly 1."""
        return 1.0


class Omori(Parameters):
    """The power-law kernel weight (exponent - 1) / offset (1 + u / offset)^-exponent.

    Attributes:
        weight: the branching ratio.
        exponent: the power of the tail (seismology's p), above 1 and at most 20.
        offset: the lag at which the power law sets in (seismology's c), in time units.
        tolerance: the relative error allowed to the sum of exponentials that it streams through.
        span: the longest lag at which that tolerance holds, in offsets.

    >>> Omori(weight=0.5, exponent=2, offset=1).integral(1.0).round(9).item()
    0.25
    """

    kind: Literal["omori"] = Field(default="omori", repr=False)
    weight: NotNegative
    exponent: Annotated[Positive, Field(gt=1, le=20)]
    offset: Positive
    tolerance: Annotated[Positive, Field(ge=1e-12, le=0.1)] = 1e-6
    span: Annotated[Positive, Field(ge=1, le=1e30)] = 1e9

    @property
    def branching_ratio(self) -> float:
        """The mean number of children of an event."""
        return self.weight

    def __call__(self, lags: ArrayLike) -> Floats:
        """What an event adds to the intensity at these lags after it."""
        u = np.asarray(lags, dtype=float)
        peak = self.weight * (self.exponent - 1) / self.offset
        values = peak * (1 + np.maximum(u, 0) / self.offset) ** -self.exponent
        return np.asarray(values * (u >= 0))[()]

    def integral(self, lags: ArrayLike) -> Floats:
        """The mean number of children within these lags."""
        growth = np.log1p(np.maximum(np.asarray(lags, dtype=float), 0) / self.offset)
        return np.asarray(-self.weight * np.expm1((1 - self.exponent) * growth))[()]

    def as_exp_sum(self) -> "Approximation":
        """The sum of exponentials through which the kernel streams, and its measured error."""
        weights, decays, error = _unit_power_law(self.exponent, self.span, self.tolerance)
        kernel = ExpSum(weights=tuple(self.weight * weights), decays=tuple(decays / self.offset))
        return Approximation(kernel, error, self.span * self.offset)


class TaperedOmori(Parameters):
    """A kernel in proportion to (1 + u / offset)^-exponent exp(-u / taper).

    Its area is finite whatever the exponent, and lies at lags that a catalogue can show. It is
    computed as a sum of exponentials, within 1e-4 of the formula up to 20 tapers.

    Attributes:
        weight: the branching ratio.
        exponent: seismology's p, from 0.05 to 4.
        offset: the lag at which the power law sets in, in time units.
        taper: the lag at which it is cut off.

    >>> TaperedOmori(weight=0.5, exponent=1, offset=0.1, taper=100).branching_ratio
    0.5
    """

    kind: Literal["tapered-omori"] = Field(default="tapered-omori", repr=False)
    weight: NotNegative
    exponent: Annotated[Positive, Field(ge=0.05, le=4)]
    offset: Positive
    taper: Positive

    @model_validator(mode="after")
    def _spanned(self) -> Self:
        if not 1e-30 < self.offset / self.taper < 1e30:
            raise ValueError("needs an offset and a taper that are within 30 decades of each other")
        return self

    @property
    def branching_ratio(self) -> float:
        """The mean number of children of an event."""
        return self.weight

    @property
    def weights(self) -> tuple[float, ...]:
        """Those of its exponentials."""
        weights = power_law.tapered_sum(self.exponent, self.offset / self.taper)[0]
        return tuple((self.weight * weights).tolist())

    @property
    def decays(self) -> tuple[float, ...]:
        """Those of its exponentials."""
        decays = power_law.tapered_sum(self.exponent, self.offset / self.taper)[1]
        return tuple((decays / self.offset).tolist())

    def __call__(self, lags: ArrayLike) -> Floats:
        """What an event adds to the intensity at these lags after it."""
        return self.as_exp_sum().kernel(lags)

    def integral(self, lags: ArrayLike) -> Floats:
        """The mean number of children within these lags."""
        return self.as_exp_sum().kernel.integral(lags)

    def as_exp_sum(self) -> "Approximation":
        """The sum of exponentials as which the kernel is computed, and the bound on its error."""
        return Approximation(
            ExpSum(weights=self.weights, decays=self.decays), 1e-4, 20 * self.taper
        )


class _Splines(Parameters):
    """A non-negative mixture of B-splines on given edges; each has the area of its weight."""

    kind: str
    edges: tuple[NotNegative, ...]
    weights: tuple[NotNegative, ...]

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        edges = self.edges
        if len(edges) < 2 or edges[0] != 0 or any(a >= b for a, b in pairwise(edges)):
            raise ValueError("needs edges that rise from 0")
        if len(self.weights) != len(edges) - 1:
            raise ValueError(f"has {len(edges)} edges, so it needs {len(edges) - 1} weights")
        return self

    @property
    def branching_ratio(self) -> float:
        """The mean number of children of an event."""
        return math.fsum(self.weights)

    def __call__(self, lags: ArrayLike) -> Floats:
        """What an event adds to the intensity at these lags after it."""
        return np.asarray(basis_of(self).values(lags) @ self.weights)[()]

    def integral(self, lags: ArrayLike) -> Floats:
        """The mean number of children within these lags."""
        return np.asarray(basis_of(self).integrals(lags) @ self.weights)[()]

    def as_exp_sum(self) -> "Approximation":
        """The nearest sum of exponentials, through which the kernel streams, and its error.

        Such a sum only falls, so a kernel that rises somewhere has a large error.
        """
        weights, decays, error = splines.nearest_exponentials(basis_of(self), self.weights)
        kernel = ExpSum(weights=tuple(weights), decays=tuple(decays))
        return Approximation(kernel, error, math.inf, "area")


def basis_of(kernel: _Splines) -> splines.Basis:
    """The B-splines that a histogram or a spline kernel mixes."""
    return splines.basis(kernel.edges, 0 if kernel.kind == "histogram" else 2)


class Histogram(_Splines):
    """A kernel with `weights[k]` children, spread evenly from `edges[k]` to `edges[k + 1]`.

    >>> Histogram(edges=[0, 1, 3], weights=[0.5, 0.25])([0.5, 2.0]).tolist()
    [0.5, 0.125]
    """

    kind: Literal["histogram"] = Field(default="histogram", repr=False)


class Spline(_Splines):
    """A smooth kernel: quadratic pieces between the edges, which fall to 0 at the last one.

    `weights[k]` is the area of the B-spline that ends at `edges[k + 1]`.

    >>> Spline(edges=[0, 1, 2], weights=[0.5, 0.25]).branching_ratio
    0.75
    """

    kind: Literal["spline"] = Field(default="spline", repr=False)


@dataclass(frozen=True)
class Approximation:
    """A sum of exponentials that stands for a kernel, with the same branching ratio.

    Attributes:
        kernel: the sum.
        error: how far it is from the kernel.
        max_lag: the lag up to which the error was measured.
        measure: ``"relative"`` if the error is the largest relative one at any lag; ``"area"`` if
            it is the area between the two kernels over the branching ratio, which is at most 2.
    """

    kernel: ExpSum
    error: float
    max_lag: float
    measure: Literal["relative", "area"] = "relative"

    def __str__(self) -> str:
        error = f"a relative error of {self.error:.1e} at lags up to {self.max_lag:.3g}"
        if self.measure == "area":
            error = f"an error of {self.error:.1%} of its area"
        return f"the kernel streams as {len(self.kernel.decays)} exponentials, with {error}"


@lru_cache(maxsize=64)
def _unit_power_law(exponent: float, span: float, tolerance: float) -> tuple[Floats, Floats, float]:
    """The sum for a weight and an offset of 1, and its error on a grid much finer than its own."""
    # Beyond this lag the density is too small for a float.
    span = min(span, 10 ** (250 / exponent))
    weights, decays = power_law.exponential_sum(exponent, span, tolerance)
    lags = np.geomspace(1, 1 + span, 40 * len(decays)) - 1
    values = np.exp(-np.outer(lags, decays)) @ (weights * decays)
    exact = (exponent - 1) * (1 + lags) ** -exponent
    return weights, decays, float(np.abs(values / exact - 1).max())


Kernel = Annotated[
    ExpSum | Critical | Omori | TaperedOmori | Histogram | Spline, Field(discriminator="kind")
]


def single_decay(kernel: Kernel) -> float | None:
    """The decay of a kernel that is one exponential; None for any other kernel."""
    if isinstance(kernel, ExpSum | Critical):
        used = {b for w, b in zip(kernel.weights, kernel.decays, strict=True) if w > 0}
        return max(used or kernel.decays) if len(used) <= 1 else None
    return None if kernel.branching_ratio else kernel.as_exp_sum().kernel.decays[0]


class MultiExpSum(Parameters):
    """A sum of exponentials for each pair of types.

    Attributes:
        weights: `weights[i][j][p]` is the mean number of children of type i that an event of type j
            has through component p. With one component, the last axis may be left out.
        decays: P decays that all pairs share, or one for each weight.

    >>> MultiExpSum(weights=[[0.5, 0.0], [0.25, 0.25]], decays=[2.0]).branching_ratio
    0.5
    """

    kind: Literal["multi-exp-sum"] = Field(default="multi-exp-sum", repr=False)
    weights: tuple[tuple[tuple[NotNegative, ...], ...], ...]
    decays: tuple[tuple[tuple[Positive, ...], ...], ...]

    @model_validator(mode="before")
    @classmethod
    def _share_decays(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and "weights" in given and "decays" in given):
            return given
        weights, decays = _array("weights", given["weights"]), _array("decays", given["decays"])
        shape = np.atleast_3d(weights).shape
        if weights.ndim not in (2, 3) or shape[0] != shape[1] or 0 in shape:
            raise ValueError(f"needs weights of shape (d, d) or (d, d, P), not {weights.shape}")
        if decays.ndim <= 1 and decays.size == shape[2]:
            decays = np.broadcast_to(decays, shape)
        if np.atleast_3d(decays).shape != shape:
            raise ValueError(f"needs {shape[2]} decays, or one for each weight, not {decays.shape}")
        arrays = {"weights": weights.reshape(shape), "decays": decays.reshape(shape)}
        return {**given, **{name: array.tolist() for name, array in arrays.items()}}

    @property
    def branching_matrix(self) -> Floats:
        """Entry (i, j) is the mean number of children of type i of an event of type j."""
        return np.asarray(np.sum(self.weights, axis=2))

    @property
    def branching_ratio(self) -> float:
        """The spectral radius of the branching matrix. The process is stationary below 1."""
        return float(np.abs(np.linalg.eigvals(self.branching_matrix)).max())

    def __call__(self, lags: ArrayLike) -> Floats:
        """What an event of type j adds to the intensity of type i, on two new last axes (i, j)."""
        u, (w, b) = np.asarray(lags, dtype=float)[..., None, None, None], terms_of(self)
        return np.asarray((b * w * np.exp(-b * np.maximum(u, 0)) * (u >= 0)).sum(-1).clip(0))

    def integral(self, lags: ArrayLike) -> Floats:
        """The mean number of children within these lags, on two new last axes (i, j)."""
        u = np.maximum(np.asarray(lags, dtype=float), 0)[..., None, None, None]
        w, b = terms_of(self)
        return np.asarray((-np.expm1(-u * b) * w).sum(-1).clip(0))


class DelayedExpSum(MultiExpSum):
    """A `MultiExpSum` whose last component starts at 0 and peaks after a delay.

    That component's children come after four exponential waits in a row, much as in an Erlang law.
    Their mean delay is 1 / decay, its standard deviation is 0.51 of that, and the peak is at 0.74.

    >>> kernel = DelayedExpSum(weights=[[0.0, 0.0], [0.3, 0.0]], decays=[1 / 0.008])
    >>> kernel([0.0, 0.006, 0.03])[:, 1, 0].round().tolist()
    [0.0, 33.0, 0.0]
    """

    kind: Literal["delayed"] = Field(default="delayed", repr=False)  # type: ignore[assignment]


# With waits of unequal rates, a delay's density is a signed sum of exponentials, which every filter
# and forecast takes as it is. These rates are close enough to be nearly as sharp as equal ones, and
# far enough apart that the terms cancel only two digits: their weights are 35, -84, 70 and -20.
_RATES = np.array([4.0, 5.0, 6.0, 7.0])
DELAY_STAGES = _RATES * np.sum(1 / _RATES)
"""The rates of the waits that make up a delay whose mean is 1."""

NO_STAGES = np.ones(1)


def stages_of(kernel: object) -> Floats:
    """The rates of the waits that make up the last component's delay, over its decay."""
    return DELAY_STAGES if isinstance(kernel, DelayedExpSum) else NO_STAGES


def expansion(order: int, stages: Floats) -> tuple[Ints, Floats, Floats]:
    """For each exponential of a link: its component, and factors on that one's weight and decay."""
    shares = [math.prod(r / (r - rate) for r in stages if r != rate) for rate in stages]
    components, plain = np.arange(order - 1 + len(stages)), np.ones(max(order - 1, 0))
    if not order:
        return components[:0], plain, plain
    return np.minimum(components, order - 1), np.r_[plain, shares], np.r_[plain, stages]


def terms_of(kernel: MultiExpSum) -> tuple[Floats, Floats]:
    """The weights and decays of each link's exponentials. A delay has negative ones among them."""
    components, shares, speeds = expansion(len(kernel.weights[0][0]), stages_of(kernel))
    weights, decays = (np.take(part, components, 2) for part in (kernel.weights, kernel.decays))
    return weights * shares, decays * speeds


def _array(name: str, values: Any) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"needs {name} that are a regular array of numbers") from None
