"""A linear predictor as data: an intercept and a signed kernel, which fix all its forecasts."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from streamhawkes._base import Floats, InputError, ModelError, positive_time, whole_number
from streamhawkes.model._base import Finite, Parameters, Positive


class Tabulated(Parameters):
    """Straight lines through `values[i][j]` at even steps from lag 0, and to 0 at the support."""

    kind: Literal["tabulated"] = Field(default="tabulated", repr=False)
    support: Positive
    values: Annotated[tuple[tuple[tuple[Finite, ...], ...], ...], Field(min_length=1, repr=False)]

    @model_validator(mode="after")
    def _regular(self) -> Self:
        lengths = {len(cell) for row in self.values for cell in row}
        if {len(row) for row in self.values} != {self.size} or len(lengths) != 1 or 0 in lengths:
            raise ValueError("needs values of shape (d, d, steps)")
        return self

    @classmethod
    def of(cls, support: float, nodes: Floats) -> Self:
        """The kernel with these values, of shape (steps, d, d)."""
        return cls(support=support, values=np.moveaxis(nodes, 0, -1).tolist())

    @property
    def size(self) -> int:
        """The number of types."""
        return len(self.values)

    @property
    def step(self) -> float:
        """The lag from one value to the next."""
        return self.support / len(self.values[0][0])

    @property
    def nodes(self) -> Floats:
        """The values and the closing 0, in the shape (steps + 1, d, d)."""
        values = np.moveaxis(np.array(self.values), -1, 0)
        return np.ascontiguousarray(np.concatenate([values, np.zeros_like(values[:1])]))

    @property
    def area(self) -> Floats:
        """The integral over all lags."""
        return np.asarray(np.trapezoid(self.nodes, dx=self.step, axis=0))

    def __call__(self, lags: Floats) -> Floats:
        """The kernel at lags of 0 or more, on two new last axes."""
        return interpolate(self.nodes, np.minimum(lags, 2 * self.support) / self.step)


class SignedExpSum(Parameters):
    """Terms weights[i][c] decays[c] exp(-decays[c] u): the effect of type sources[c] on type i."""

    kind: Literal["signed-exp-sum"] = Field(default="signed-exp-sum", repr=False)
    weights: Annotated[tuple[tuple[Finite, ...], ...], Field(min_length=1, repr=False)]
    decays: Annotated[tuple[Positive, ...], Field(repr=False)]
    sources: Annotated[tuple[int, ...], Field(repr=False)]

    @model_validator(mode="after")
    def _regular(self) -> Self:
        if {len(row) for row in (*self.weights, self.sources)} != {len(self.decays)}:
            raise ValueError("needs one source, and one weight of each type, for each decay")
        if not all(0 <= source < self.size for source in self.sources):
            raise ValueError(f"needs sources from 0 to {self.size - 1}")
        return self

    @property
    def size(self) -> int:
        """The number of types."""
        return len(self.weights)

    @property
    def entries(self) -> Floats:
        """Entry (c, j) is 1 if an event of type j adds to term c, else 0."""
        return np.eye(self.size)[list(self.sources)]

    @property
    def heights(self) -> Floats:
        """The terms at lag 0."""
        return np.asarray(np.array(self.weights) * self.decays)

    @property
    def area(self) -> Floats:
        """The integral over all lags."""
        return np.asarray(np.array(self.weights) @ self.entries)

    def __call__(self, lags: Floats) -> Floats:
        """The kernel at lags of 0 or more, on two new last axes."""
        kept = np.exp(-np.multiply.outer(lags, self.decays))
        return np.tensordot(kept, self.heights.T[:, :, None] * self.entries[:, None], axes=1)


class LinearPredictor(Parameters):
    """The intensity of type i as intercepts[i] plus the kernel (i, j) of each past event of type j.

    The kernel may be negative. Forecasts at any lead and over any horizon follow from it.

    Attributes:
        types: the names of the types; empty if they are not told apart.
        intercepts: each type's intensity after a long silence.
        form: the kernel, as a table or as a sum of exponentials.

    >>> predictor = LinearPredictor.from_kernel(3.0, [-1.0, -0.5], support=1.0)
    >>> predictor.kernel([0.25, 2.0]).tolist(), predictor.mean_rates.round(9).tolist()
    ([-0.75, 0.0], [2.0])
    """

    types: tuple[str, ...] = ()
    intercepts: tuple[Finite, ...]
    form: Annotated[Tabulated | SignedExpSum, Field(discriminator="kind")]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.types)) != len(self.types):
            raise ValueError("needs distinct types")
        if not len(self.intercepts) == self.form.size == max(len(self.types), 1):
            raise ValueError("needs one intercept, and one row of the kernel, for each type")
        return self

    @classmethod
    def from_kernel(
        cls,
        intercept: ArrayLike,
        kernel: Callable[[Floats], ArrayLike] | ArrayLike,
        support: float,
        *,
        types: Sequence[str] = (),
        steps: int = 1000,
    ) -> Self:
        """A predictor with a given kernel, which is tabulated up to the support.

        Args:
            intercept: a number, or one for each type.
            kernel: a function of an array of lags, or the values at n even steps from lag 0 to
                support (n - 1) / n. With types, both have two last axes (i, j).
            support: the lag at which the kernel ends.
            types: the names of the types, if there are several.
            steps: the number of steps in the table. Each step of given values is divided evenly,
                until there are at least so many.
        """
        positive_time("support", support)
        steps = whole_number("steps", steps, 1)
        if callable(kernel):
            kernel = kernel(np.linspace(0, support, steps + 1)[:-1])
        values, d = np.asarray(kernel, dtype=float), max(len(types), 1)
        axes = (d, d) if len(types) else ()
        if values.ndim == 0 or values.shape[1:] != axes or np.size(intercept) != d:
            raise InputError(
                f"the kernel's values have the shape {values.shape} and there are "
                f"{np.size(intercept)} intercepts; for d names in `types` give (n, d, d) and d, "
                "and with no types (n,) and 1"
            )
        nodes = Tabulated.of(support, values.reshape(-1, d, d)).nodes
        parts = math.ceil(steps / len(values))
        form = Tabulated.of(support, interpolate(nodes, np.arange(len(values) * parts) / parts))
        return cls(types=tuple(types), intercepts=tuple(np.ravel(intercept).tolist()), form=form)

    @property
    def mean_rates(self) -> Floats:
        """Each type's events per time unit, for which the predictor is unbiased."""
        left = np.eye(self.form.size) - self.form.area
        if np.linalg.det(left) > 0:
            rates = np.linalg.solve(left, self.intercepts)
            if rates.min() >= -1e-9 * rates.max():
                return np.asarray(np.maximum(rates, 0.0))
        raise ModelError(
            "the linear predictor is not stationary: its kernel and intercept give no mean rate; "
            'lower the kernel, or fit it with `solver="whittle"`'
        )

    def kernel(self, lags: ArrayLike) -> Floats:
        """What an event adds to the intensity at these lags after it.

        With types there are two new last axes (i, j), for the effect of type j on type i.
        """
        u = np.asarray(lags, dtype=float)
        if np.isnan(u).any():
            raise InputError("a lag is NaN; give numbers")
        values: Floats = self.form(np.maximum(u, 0)) * (u >= 0)[..., None, None]
        return values if self.types else values[..., 0, 0][()]


def interpolate(nodes: Floats, places: ArrayLike) -> Floats:
    """Straight lines through matrices at places 0, 1, 2, ...; the last one holds beyond them."""
    held = np.minimum(places, len(nodes) - 1)
    k = np.minimum(held.astype(np.int64), len(nodes) - 2)
    share = (held - k)[..., None, None]
    return np.asarray((1 - share) * nodes[k] + share * nodes[k + 1])
