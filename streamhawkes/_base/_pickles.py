"""Pickles that name only what is public, so that no renaming can break them."""

import sys
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any, SupportsIndex


def pickle_by_public_name(value: object, protocol: SupportsIndex, /) -> Any:
    """The ``__reduce_ex__`` of an immutable class whose attributes are its constructor's keywords.

    The pickle calls the class by its public path. A part that has no such path goes in as a dict,
    which the constructor must accept. A user's subclass is pickled in the usual way.
    """
    path = _public_path(type(value))
    if path is None:
        return object.__reduce_ex__(value, protocol)
    return partial(ByPublicName(path), **_keywords(value)), ()


@dataclass(frozen=True)
class ByPublicName:
    """Stands for a class, and comes out of a pickle as that class."""

    path: str

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return resolve_name(self.path)(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (self.path,)


def _keywords(value: object) -> dict[str, Any]:
    return {
        name: _keywords(part) if _is_internal(type(part)) else part
        for name, part in vars(value).items()
    }


def _is_internal(cls: type) -> bool:
    return cls.__module__.startswith("streamhawkes.") and _public_path(cls) is None


def _public_path(cls: type) -> str | None:
    for package in ("streamhawkes", ".".join(cls.__module__.split(".")[:2])):
        face = sys.modules.get(package)
        ours = package.partition(".")[0] == "streamhawkes"
        if ours and cls.__name__ in getattr(face, "__all__", ()):
            return f"{package}:{cls.__name__}" if getattr(face, cls.__name__) is cls else None
    return None
