"""The coordinates of a search: the logarithms of the parameters that are not held fixed."""

from collections.abc import Iterable

import numpy as np

from streamhawkes._base import Floats


class LogScale:
    """Positive parameters, some of them fixed. A point holds the logarithms of the others."""

    def __init__(
        self, fixed: Iterable[float | None], limits: Iterable[tuple[float, float]]
    ) -> None:
        self._values = np.array([np.nan if value is None else value for value in fixed], float)
        self.free = np.isnan(self._values)
        lower, upper = np.log(np.array(list(limits), float).reshape(-1, 2)[self.free]).T
        self.bounds = lower, upper

    def __len__(self) -> int:
        return len(self.bounds[0])

    def values(self, point: Floats) -> Floats:
        """All the parameters."""
        values = self._values.copy()
        values[self.free] = np.exp(point)
        return values

    def point(self, values: Iterable[float]) -> Floats:
        """The point within bounds that is nearest to these parameters."""
        free = np.array(list(values), float)[self.free]
        return np.asarray(np.clip(np.log(np.maximum(free, 1e-300)), *self.bounds))


def join_bounds(*bounds: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The bounds of a point that is made of several parts."""
    lower, upper = zip(*bounds, strict=True)
    return np.concatenate(lower), np.concatenate(upper)


def near(point: Floats, bounds: tuple[Floats, Floats], reach: float) -> tuple[Floats, Floats]:
    """The bounds, drawn in to within a reach of a point."""
    return np.maximum(bounds[0], point - reach), np.minimum(bounds[1], point + reach)
