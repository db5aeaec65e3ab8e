"""The one place where numba's flags are set."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., object])


def _compile(function: _Function, fastmath: set[str]) -> _Function:
    # Full fastmath would assume that nothing is NaN or infinite, and the checks rely on both.
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # There is no writable place for the cache, so each process compiles for itself.
        return cast(_Function, numba.njit(**options)(function))


def jit(function: _Function) -> _Function:
    """Compile a function, keeping the order of its arithmetic."""
    return _compile(function, {"contract"})


def jit_reordered(function: _Function) -> _Function:
    """Compile a function whose sums and products may be reordered, so that they vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})
