"""numba's cache, which here is also read from places that cannot be written.

numba passes over such a place, so a read-only install would compile all anew at each start.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache


class Cache(NullCache):  # type: ignore[misc]
    """One function's code: in numba's own place, and in the places that it would have preferred."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._own: Any = None
        with suppress(RuntimeError):  # No place can be written.
            self._own = FunctionCache(function)
        self._function = function

    @property
    def cache_path(self) -> str | None:
        """Where it is written, if anywhere."""
        return None if self._own is None else str(self._own.cache_path)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for kind in _read_only_kinds():
            # A place may have no part in this install, or be closed to this user.
            with suppress(RuntimeError, OSError):
                if (place := kind(self._function)).cache_path == self.cache_path:
                    break
                if (code := place.load_overload(signature, context)) is not None:
                    return code
        return self._own and self._own.load_overload(signature, context)

    def save_overload(self, signature: Any, code: Any) -> None:
        if self._own is not None:
            self._own.save_overload(signature, code)


class _Locators(CompileResultCacheImpl):  # type: ignore[misc]
    @classmethod
    def of_files(cls) -> list[Any]:
        """NUMBA_CACHE_DIR, the ``__pycache__`` beside the source, and the user's cache folder."""
        return list(cls._locator_classes[:3])


@cache
def _read_only_kinds() -> list[Any]:
    """A kind of cache for each of numba's places, that does not ask whether it can write there."""
    kinds = []
    for locator in _Locators.of_files():
        trusting = type("Locator", (locator,), {"ensure_cache_path": lambda _: None})
        inner = type("Inner", (CompileResultCacheImpl,), {"_locator_classes": [trusting]})
        kinds.append(type("ReadOnly", (FunctionCache,), {"_impl_class": inner}))
    return kinds
