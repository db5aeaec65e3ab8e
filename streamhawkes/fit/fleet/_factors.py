"""The model that keys share, and three factors by which they differ: pace, excitation and speed."""

import math
from typing import Any

import numpy as np

from streamhawkes._base import Floats, StreamHawkesError
from streamhawkes.events import Window
from streamhawkes.filters import of_window
from streamhawkes.fit._request import SPLINES, Fixed
from streamhawkes.model import Critical, Model, MultiExpSum, Omori, traits_of

_STEP = 0.02


class KeyFactors:
    """A point has the logs of factors on the shape's mean rate, its odds of branching, and decays.

    Attributes:
        free: which of the three may differ from 1. One that would move a fixed parameter cannot.
    """

    def __init__(self, shape: Model, fixed: Fixed) -> None:
        self.shape, kernel = shape, shape.kernel
        held = {name.partition("[")[0] for name in fixed}
        ratio = shape.branching_ratio
        self.free = np.array(
            [
                not held & {"rate", "rates", "scale", "background"},
                not (ratio == 0 or held & {"weight", "weights", "branching_ratio"}),
                not (kernel is None or kernel.kind in SPLINES or held & {"decays", "offset"}),
            ]
        )
        self._odds = min(max(ratio, 0.05), 0.9) / (1 - min(max(ratio, 0.05), 0.9))

    def __len__(self) -> int:
        return int(self.free.sum())

    def model(self, point: Floats) -> Model:
        """The shape under the factors at a point."""
        factors = np.ones(3)
        factors[self.free] = np.exp(point)
        pace, odds, speed = factors.tolist()
        shape, strength = self.shape, 1.0
        if self.free[1]:
            strength = 1 / (1 + 1 / (odds * self._odds)) / shape.branching_ratio
            pace *= (1 + self._odds) / (1 + odds * self._odds) if self.free[0] else 1
        law = traits_of(shape.immigration).faster(pace)
        return shape.model_copy(
            update={"immigration": law, "kernel": self._kernel(strength, speed)}
        )

    def start(self, windows: list[Window], near: Floats) -> Floats:
        """That point, at the pace of these events."""
        rate = sum(len(w.scored) for w in windows) / sum(w.duration for w in windows)
        model, point = self.model(near), near.copy()
        modelled = model.immigration.mean_rate / max(1 - model.branching_ratio, 0.02)
        if self.free[0] and rate > 0 and modelled > 0:
            point[0] += math.log(rate / modelled)
        return point

    def value(self, windows: list[Window], point: Floats) -> float:
        """The log-likelihood."""
        try:
            model = self.model(point)
            return math.fsum(of_window(model, window) for window in windows)
        except (StreamHawkesError, ArithmeticError):
            return -math.inf

    def derivatives(self, windows: list[Window], point: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, with its gradient and Hessian by differences."""
        steps, here = _STEP * np.eye(len(point)), self.value(windows, point)
        up, down = (
            np.array([self.value(windows, point + s) for s in sign * steps]) for sign in (1, -1)
        )
        hessian = np.diag(up - 2 * here + down)
        for j, k in zip(*np.triu_indices(len(point), 1), strict=True):
            both = self.value(windows, point + steps[j] + steps[k])
            hessian[j, k] = hessian[k, j] = both - up[j] - up[k] + here
        return here, (up - down) / (2 * _STEP), hessian / _STEP**2

    def _kernel(self, strength: float, speed: float) -> Any:
        kernel = self.shape.kernel
        if kernel is None:
            return None
        if isinstance(kernel, Omori):
            scaled = {"weight": kernel.weight * strength, "offset": kernel.offset / speed}
            return kernel.model_copy(update=scaled)
        factors = {"weights": 1.0 if isinstance(kernel, Critical) else strength, "decays": speed}
        parts = {n: np.multiply(values, factors[n]) for n, values in kernel if n in factors}
        if isinstance(kernel, MultiExpSum):
            return type(kernel).model_validate(parts)
        return kernel.model_copy(update={n: tuple(values.tolist()) for n, values in parts.items()})
