"""What a user asked a fit to do."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from streamhawkes._base import InputError, Seed, require_choice
from streamhawkes.events import Window
from streamhawkes.fit._sample import Sample
from streamhawkes.model import Effect, Model

EXP_SUMS, SPLINES = ("exp-sum", "critical"), ("histogram", "spline")
EM_METHODS = ("em", "complete-em")

Fixed: TypeAlias = Mapping[str, float]

_log = logging.getLogger(__name__)


def unwatched(_: str) -> None:
    """The progress of a fit that nobody is watching."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The arguments of `fit`, checked as far as they can be without knowing the family.

    Attributes:
        order: as given, or as `fixed` implies; None leaves it to the kernel.
        fixed: one entry a number, by the names of the result's parameters.
        options: the keyword arguments that only some families, rates or kernels know.
        quiet: whether the fit is a step in other work, so that its warnings are not logged.
        rough: whether a model within a fraction of a nat will do, with no standard errors.
        chosen: whether ``"auto"`` made the request. Warnings then do not suggest it.
        day: the length of a day, if the windows are in open time.
        half_lives: those of the covariates that fade.
        held_effects: effects that are taken as they are, in place of any that could be fitted.
    """

    windows: list[Window]
    family: str
    method: str = "mle"
    kernel: str = "exp-sum"
    order: int | None = None
    rate: str = "constant"
    fixed: Fixed
    initial: Model | None = None
    max_iterations: int = 500
    seed: Seed = 0
    progress: Callable[[str], None] = unwatched
    options: Mapping[str, Any]
    quiet: bool = False
    rough: bool = False
    chosen: bool = False
    day: float | None = None
    half_lives: Mapping[str, float] = field(default_factory=dict)
    held_effects: tuple[Effect, ...] = ()

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.windows)

    @property
    def has_covariates(self) -> bool:
        return any(window.covariates is not None for window in self.windows)

    @property
    def exponentials(self) -> int:
        """How many the kernel has; or, if it is of another form, its starts."""
        return self.order if self.order is not None and self.kernel in EXP_SUMS else 1

    def log(self, *warnings: str) -> None:
        for warning in warnings:
            _log.log(logging.DEBUG if self.quiet or self.chosen else logging.WARNING, "%s", warning)

    def allow(self, methods: Iterable[str], options: Iterable[str]) -> None:
        """Refuse any method but these, and any option but these and the rate's and the kernel's."""
        require_choice(f"{self.family} method", self.method, methods)
        known = {*options, *OPTIONS_OF.get(self.rate, ()), *OPTIONS_OF.get(self.kernel, ())}
        if self.windows[0].marks is not None:
            known.add("impact")
        for name in self.options.keys() - known:
            shown = ", ".join(f"`{option}`" for option in sorted(known)) or "none"
            raise InputError(
                f"`{name}` is no option of a {self.family} fit with a {self.rate} rate and a "
                f"{self.kernel} kernel; its options are {shown}"
            )

    def check_parameters(self, names: Iterable[str], free: int) -> None:
        """Refuse to fix what the model does not have, or to fit more than the events can give."""
        names = list(names)
        for name in self.fixed:
            if name not in names:
                shown = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
                raise InputError(f"cannot fix {name!r}: this model's parameters are {shown}")
        require_events(self.windows, free)


class Candidate(NamedTuple):
    """A fit that a family proposes to ``"auto"``."""

    family: str
    order: int
    law: str | None = None
    rate: str | None = None
    """A rate that ``"auto"`` has found for itself."""


def require_events(windows: list[Window], free: int) -> None:
    """Refuse to fit so many parameters on no more events than that."""
    scored = sum(len(window.scored) for window in windows)
    if scored <= max(free, 0):
        raise InputError(
            f"too few events: {scored} after the start, to fit {free} or more parameters; "
            "give more events, or fit a smaller model"
        )


OPTIONS_OF = {
    "piecewise": ("bins",),
    "periodic": ("bins", "period", "phase"),
    "smooth": ("bandwidth",),
    "histogram": ("support", "edges"),
    "spline": ("support", "edges"),
}
