"""The keywords of `fit`, for its overloads. Its docstring says what each means."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from streamhawkes._base import Seed, Ties
from streamhawkes.events import Bound
from streamhawkes.model import Model

Length: TypeAlias = float | str | timedelta


class Options(TypedDict, total=False):
    """Those that only some families, rates or kernels know. They make a request's `options`."""

    budget: float | None
    law: str | None
    bins: ArrayLike | Sequence[Bound] | None
    period: Length | None
    phase: Length | None
    bandwidth: Length | None
    support: Length | None
    edges: ArrayLike | None
    impact: str | None
    decays: str | None
    penalty: float | None
    mask: ArrayLike | None
    tick: Length | None
    burst_kernel: str | None
    burst_order: int | None
    burst_support: Length | None
    burst_edges: ArrayLike | None
    burst_marks: str | None
    observed: bool | None
    background: bool | None
    immigrants: Any
    immigrant_marks: Any
    max_pending: int | None
    samples: int | None


class Keywords(Options, total=False):
    """All but `per_key`, which decides the type of the result."""

    time: str | int | Sequence[str | int] | None
    key: str | int | None
    type: str | None
    mark: str | None
    order: int | None
    method: str
    start: Bound
    end: Bound
    kernel: str
    rate: str
    types: Any
    marks: Any
    fixed: Mapping[str, Any] | None
    initial: Model | None
    ties: Ties
    max_iterations: int
    seed: Seed
    progress: Callable[[str], None] | None
    hours: str | None
    time_zone: str | None
    calendar: str | None
    correct: bool | None
    covariate: str | Sequence[str] | None
    covariates: Any
    fading: Mapping[str, Length] | None
