"""numba's cache, with three changes.

numba passes over a place that cannot be written, so a read-only install would compile all anew at
each start; here it is read. And numba looks only at a function's own file, so after an upgrade it
would keep a caller with its old callees inside; here a change to any compiled file counts.
A damaged file, such as the empty one that a crash leaves, would end the run; here it is made anew.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache


class Cache(NullCache):  # type: ignore[misc]
    """One function's code: in numba's own place, and in the places that it would have preferred."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._writable: Any = None
        with suppress(RuntimeError):  # No place can be written.
            self._writable = _cache_class(tuple(_Locators.of_files()), writes=True)(function)
        self._function = function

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
        def stamp(self: Any) -> object:
            return locator.get_source_stamp(self), _digest()

        trusting = {} if writes else {"ensure_cache_path": lambda _: None}
        return type("Locator", (locator,), {"get_source_stamp": stamp, **trusting})

    places = {"_locator_classes": [*map(stamped, locators)]}
    inner = type("Inner", (CompileResultCacheImpl,), places)
    return type("Kind", (FunctionCache,), {"_impl_class": inner})


@cache
def _digest() -> str:
    """Of all the package's files that have compiled code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if b"_numeric.jit" in (text := path.read_bytes()) or b"numba" in text:
            digest.update(text)
    return digest.hexdigest()
