"""The one place where numba's flags are set."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import typeof_impl

from streamhawkes._numeric.cache import Cache

_Function = TypeVar("_Function", bound=Callable[..., object])


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once why the program has paused."""

    count = 0

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not function.__module__.startswith("streamhawkes."):
            return
        self.count += 1
        if self.count == 1:
            logging.getLogger(__name__).info(
                "compiling for this machine, which takes some seconds; later runs use the cache"
            )

    def on_end(self, ended: Any) -> None:
        """There is nothing more to say."""


event.register("numba:compile", _notice := _Notice())


def compilations() -> int:
    """How many of our functions this process has compiled, and not found in the cache."""
    return _notice.count


def cache_folder() -> str | None:
    """Where the code of this package's functions is kept; None if no place can be written."""
    return Cache(cache_folder).cache_path


@cache
def _our_class(dispatcher: Any, is_brief: bool) -> type:
    """numba's class of compiled functions, which other compiled code knows by their `_callee`."""

    def call(self: Any, *args: Any, **keywords: Any) -> Any:
        """With Ctrl-C raised as itself. Brief calls return plain numbers, so they are spared this.

        To return an array, numba calls Python, which then handles any signal that came during the
        call. numba goes on regardless, and the handler's exception ends as a SystemError's cause.
        """
        try:
            return dispatcher.__call__(self, *args, **keywords)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None

    ours = type(dispatcher.__name__, (dispatcher,), {} if is_brief else {"__call__": call})
    typeof_impl.register(ours, lambda function, context: typeof_impl(_callee(function), context))
    return ours


@cache
def _callee(function: Any) -> Any:
    """The same function without the code that takes its arguments from Python.

    For a small function that is most of what there is to compile. Its callers' cache holds it.
    """
    return numba.jit(**function.targetoptions, no_cpython_wrapper=True)(function.py_func)


def _compile(
    function: _Function, fastmath: set[str], *, nogil: bool = True, **inlining: object
) -> _Function:
    # Full fastmath would assume that nothing is NaN or infinite, and the checks rely on both.
    options = {"nogil": nogil, "error_model": "numpy", "fastmath": fastmath}
    options |= {"forceinline": False, **inlining}  # If it is not given, a caller's holds.
    compiled = numba.njit(**options, no_cfunc_wrapper=True)(function)
    if compiled is not function:  # It is the same under NUMBA_DISABLE_JIT.
        vars(function).update(flags=repr(options | {"fastmath": sorted(fastmath)}))
        vars(compiled).update(_cache=Cache(function))
        compiled.__class__ = _our_class(compiled.__class__, not nogil)
    return cast(_Function, compiled)


def jit(function: _Function) -> _Function:
    """Compile a function, keeping the order of its arithmetic."""
    return _compile(function, {"contract"})


def jit_inlined(function: _Function) -> _Function:
    """Compile a small function into its callers, as a loop with a call in it cannot vectorise."""
    return _compile(function, {"contract"}, forceinline=True)


def jit_pasted(function: _Function) -> _Function:
    """Paste a short function into its callers, before they are compiled.

    It is for one that calls much code, all of which would be optimised once more for it alone.
    """
    return _compile(function, {"contract"}, inline="always")


def jit_reordered(function: _Function) -> _Function:
    """Compile a function whose sums and products may be reordered, so that they vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def jit_brief(function: _Function) -> _Function:
    """`jit` for a call so short that letting go of the interpreter's lock would cost more."""
    return _compile(function, {"contract"}, nogil=False)
