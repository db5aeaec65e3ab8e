"""numba's cache, with three changes.

numba passes over a place that cannot be written, so a read-only install would compile all anew at
each start; here it is read. And numba goes by a function's own file, so after an upgrade it would
keep a caller with its old callees inside; here it goes by all that the function is made of.
A damaged file, such as the empty one that a crash leaves, would end the run; here it is made anew.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumType
from functools import cache, cached_property, partial
from pickle import UnpicklingError
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache

_PACKAGE = "streamhawkes."


class Cache(NullCache):  # type: ignore[misc]
    """One function's code: in numba's own place, and in the places that it would have preferred."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    @cached_property
    def _writable(self) -> Any:
        """It is made at the first call, when all that the function names has been defined."""
        with suppress(RuntimeError):  # No place can be written.
            return _cache_class(tuple(_Locators.of_files()), writes=True)(self._function)
        return None

    @property
    def cache_path(self) -> str | None:
        """Where it is written, if anywhere."""
        return None if self._writable is None else str(self._writable.cache_path)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for locator in _Locators.of_files():
            # A place may have no part in this install, be closed to this user, or be damaged.
            with suppress(Exception):
                place = _cache_class((locator,), writes=False)(self._function)
                if place.cache_path == self.cache_path:
                    break
                if (code := place.load_overload(signature, context)) is not None:
                    return code
        try:
            return self._writable and self._writable.load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            self.flush()
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        # The code works without being kept, if the disk is full or its index cannot be replaced.
        if self._writable is not None:
            with suppress(OSError, EOFError, UnpicklingError):
                self._writable.save_overload(signature, code)

    def flush(self) -> None:
        if self._writable is not None:
            with suppress(OSError):
                self._writable.flush()


class _Locators(CompileResultCacheImpl):  # type: ignore[misc]
    @classmethod
    def of_files(cls) -> list[Any]:
        """NUMBA_CACHE_DIR, the ``__pycache__`` beside the source, and the user's cache folder."""
        return list(cls._locator_classes[:3])


@cache
def _cache_class(locators: tuple[Any, ...], writes: bool) -> Any:
    """A kind of cache in the first of some places; unless it writes, it does not ask if it can."""

    def stamped(locator: Any) -> Any:
        def begin(self: Any, function: FunctionType, path: str) -> None:
            locator.__init__(self, function, path)
            self.get_source_stamp = partial(_fingerprint, function)
            self.get_disambiguator = lambda: "0"  # Not its line, which any edit above it moves.

        trusting = {} if writes else {"ensure_cache_path": lambda _: None}
        return type("Locator", (locator,), {"__init__": begin, **trusting})

    places = {"_locator_classes": [*map(stamped, locators)]}
    inner = type("Inner", (CompileResultCacheImpl,), places)
    return type("Kind", (FunctionCache,), {"_impl_class": inner})


@cache
def _fingerprint(function: Any) -> str:
    """Of its code and flags, those of all that it calls, their constants and their arguments."""
    parts, functions = [], [function]
    for caller in functions:
        made_of = caller.__code__, caller.__defaults__, *caller.__annotations__.values()
        parts.append((_described(made_of), getattr(caller, "flags", None)))
        for value in _globals_of(caller):
            callee = getattr(value, "__wrapped__", value)
            if not isinstance(callee, FunctionType):
                parts.append((_described(value), None))
            elif callee.__module__.startswith(_PACKAGE) and callee not in functions:
                functions.append(callee)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _globals_of(function: FunctionType) -> Iterator[object]:
    """What it may name in its own module, or as an attribute of another of ours."""
    codes, spaces = [function.__code__], [function.__globals__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    names = sorted({name for code in codes for name in code.co_names})
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            if not isinstance(value, ModuleType):
                yield value
            elif value.__name__.startswith(_PACKAGE) and space is function.__globals__:
                spaces.append(vars(value))


def _described(value: Any) -> object:
    """A value in full, in a form that is the same in every process."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _described(value.co_consts)
    if isinstance(value, np.ndarray) and value.dtype == float:
        # A table's last digits depend on the processor, and a cache may be filled on another.
        return value.shape, [f"{entry:z.10g}" for entry in value.round(12).flat]
    if isinstance(value, np.ndarray):
        return str(value.dtype), repr(value.tolist())
    if isinstance(value, EnumType):
        return repr(list(value))
    if isinstance(value, type) and hasattr(value, "_fields"):
        return value._fields, _described((*value.__annotations__.values(),))
    if inner := value if isinstance(value, tuple) else get_args(value):
        return [_described(part) for part in inner]
    return repr(value)
