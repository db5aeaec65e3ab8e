"""Packages whose names are imported on first use, so that a command starts quickly."""

import ast
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def offer_lazily(package: str) -> None:
    """Give a package the names that its ``__init__`` imports under ``if TYPE_CHECKING``.

    Those imports must be absolute, and have no ``as``. The file may have no other ``if``.
    """
    face: Any = sys.modules[package]
    modules = {
        alias.name: line.module
        for block in ast.parse(face.__spec__.loader.get_source(package)).body
        if isinstance(block, ast.If)
        for line in block.body
        if isinstance(line, ast.ImportFrom) and line.module
        for alias in line.names
    }

    class LazyFace(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name not in modules:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
            value = getattr(import_module(modules[name]), name)
            setattr(self, name, value)
            return value

        def __setattr__(self, name: str, value: Any) -> None:
            # Importing the subpackage `fit` must not hide the function `fit`.
            if not (name in modules and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*super().__dir__(), *modules})

    face.__class__ = LazyFace


@cache
def family_module(package: str | None, family: str) -> Any:
    """The module ``package.family``, or None if there is none. Callers pass `__package__`."""
    name = f"{package}.{family}"
    return import_module(name) if family.isidentifier() and find_spec(name) else None
