"""The one place where numba's flags are set."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., object])


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the program has paused."""

    said = False

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not self.said and function.__module__.startswith("streamhawkes."):
            self.said = True
            logging.getLogger(__name__).info(
                "compiling for this machine, which takes some seconds; later runs use the cache"
            )

    def on_end(self, ended: Any) -> None:
        """There is nothing more to say."""


event.register("numba:compile", _Notice())


def _compile(
    function: _Function, fastmath: set[str], inline: bool = False, nogil: bool = True
) -> _Function:
    # Full fastmath would assume that nothing is NaN or infinite, and the checks rely on both.
    options = {"nogil": nogil, "error_model": "numpy", "fastmath": fastmath, "forceinline": inline}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # There is no writable place for the cache, so each process compiles for itself.
        return cast(_Function, numba.njit(**options)(function))


def jit(function: _Function) -> _Function:
    """Compile a function, keeping the order of its arithmetic."""
    return _compile(function, {"contract"})


def jit_inlined(function: _Function) -> _Function:
    """Compile a small function into its callers, as a loop with a call in it cannot vectorise."""
    return _compile(function, {"contract"}, inline=True)


def jit_reordered(function: _Function) -> _Function:
    """Compile a function whose sums and products may be reordered, so that they vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def jit_brief(function: _Function) -> _Function:
    """`jit` for a call so short that letting go of the interpreter's lock would cost more."""
    return _compile(function, {"contract"}, nogil=False)
