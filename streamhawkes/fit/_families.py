"""The families, found by their folders. This module loads none of them, so that help is quick.

A family's face offers ``fit_family(request) -> FitResult``. If its fit has options that give a
model its form, it also offers ``keywords_like(model)``, with which a refit keeps that form. To be
tried by ``"auto"``, it offers ``candidates(request, orders, best)``.
"""

import pkgutil
from functools import cache
from pathlib import Path
from typing import Any

from streamhawkes._base import ModelError, family_module

_FIRST = ("hawkes", "renewal", "arma", "neyman-scott", "auto")
VARIANTS = {"neyman-scott": "arma"}
_NOT_ASKED_FOR = ("fleet", "general", "inference", "kernels", "rounded", "typed")
"""The shared folders, and the family that the events choose by having types."""


@cache
def families() -> tuple[str, ...]:
    """The names that `fit` takes as `family`."""
    found = (
        module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.ispkg
    )
    return (*_FIRST, *(name for name in found if name not in _FIRST + _NOT_ASKED_FOR))


def face_of(family: str) -> Any:
    if (face := family_module(__package__, VARIANTS.get(family, family))) is None:
        raise ModelError(
            f"{family} immigration cannot be fitted: {__package__} has no folder for it"
        )
    return face
