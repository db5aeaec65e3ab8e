"""The kernel by which several types of event excite one another."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from streamhawkes._base import Floats
from streamhawkes.model._base import NotNegative, Parameters, Positive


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
        u, b = np.asarray(lags, dtype=float)[..., None, None, None], np.array(self.decays)
        return np.asarray((b * self.weights * np.exp(-b * np.maximum(u, 0)) * (u >= 0)).sum(-1))

    def integral(self, lags: ArrayLike) -> Floats:
        """The mean number of children within these lags, on two new last axes (i, j)."""
        u = np.maximum(np.asarray(lags, dtype=float), 0)[..., None, None, None]
        return np.asarray((-np.expm1(-u * self.decays) * self.weights).sum(-1))


def _array(name: str, values: Any) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"needs {name} that are a regular array of numbers") from None
