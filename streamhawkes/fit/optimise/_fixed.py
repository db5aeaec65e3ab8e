"""Parameters that the user holds fixed, and the free ones that are left."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, finite_number

_MAY_BE_ZERO = ("rate", "weight", "branching_ratio", "background")


def flatten(fixed: Mapping[str, Any] | None) -> dict[str, float | None]:
    """One entry a number: ``{"decays": [2, None]}`` becomes ``decays[0]`` and ``decays[1]``."""
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed is {fixed!r}; give a mapping such as {{'rate': 0.5}}")
    flat: dict[str, float | None] = {}
    for name, value in (fixed or {}).items():
        if isinstance(value, list | tuple) or np.ndim(value) > 0:
            flat.update({f"{name}[{i}]": item for i, item in enumerate(value)})
        else:
            flat[f"{name}[0]" if name in ("weights", "decays") else name] = value
    for name, value in flat.items():
        if value is None:
            continue
        flat[name] = value = finite_number(f"the fixed {name}", value)
        signed, may_be_zero = name == "impact", name.startswith(_MAY_BE_ZERO)
        if not (signed or value > 0 or (value == 0 and may_be_zero)):
            raise InputError(f"the fixed {name} is {value}; give a positive number")
    return flat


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
