"""Type aliases that every layer shares, and snapshots.

A snapshot is named arrays of numbers or text, never of objects, so that it needs no pickle.
"""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Seed: TypeAlias = int | np.random.Generator | None
Ties: TypeAlias = Literal["error", "merge", "spread", "rounded", "sum"]

Arrays: TypeAlias = dict[str, NDArray[Any]]


def nested(parts: Mapping[str, Mapping[str, NDArray[Any]]]) -> Arrays:
    """Several snapshots as one."""
    return {
        f"{part}/{name}": array for part, arrays in parts.items() for name, array in arrays.items()
    }


def part_of(arrays: Mapping[str, NDArray[Any]], part: str) -> Arrays:
    """One of the snapshots that `nested` joined."""
    prefix = f"{part}/"
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def record(**values: ArrayLike) -> NDArray[Any]:
    """One row with named fields, which compiled code reaches as ``rows[slot].name``.

    Code is compiled anew for each layout, so make a record once, at import. An array whose width
    depends on the options should be a `SlotArray` of its own.
    """
    layout = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in values.items()]
    return np.array(tuple(values.values()), (np.record, np.dtype(layout, align=True)))
