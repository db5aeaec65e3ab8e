"""`track`, which makes the state that follows a stream under a model."""

import logging
from functools import lru_cache
from typing import Any

from streamhawkes._base import (
    InputError,
    Ties,
    finite_number,
    whole_number,
)
from streamhawkes.events import as_nanoseconds, check_ties
from streamhawkes.filters._filter import MAX_CANDIDATES, Filter, family_filter
from streamhawkes.filters._state import State
from streamhawkes.filters.corrected import CorrectedState
from streamhawkes.model import (
    Histogram,
    Model,
    Spline,
    check_combination,
    require_model,
    require_streamable,
)

_log = logging.getLogger(__name__)


def track(
    model: Model,
    start: float | None = None,
    *,
    ties: Ties = "error",
    max_candidates: int | None = MAX_CANDIDATES,
) -> State:
    """A state that follows one stream under the model.

    Args:
        model: the parameters.
        start: when observation began; None means at the first event. An event exactly at the start
            is history: it excites, but is not scored.
        ties: ``"error"`` refuses an event at the time of the last one, and ``"merge"`` ignores it.
        max_candidates: under renewal immigration, the most events to keep as the possible last
            immigrant; past it, neighbours are merged. None lifts the cap.

    Returns:
        A `State` that has seen no event. The filters follow Crowley (2018) for sums of
        exponentials, and Chen and Stindl (2018) for renewal immigration. Shot-noise immigration is
        the ARMA point process of Wheatley, Schatz and Sornette (2018).

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=0.5), kernel=ExpSum(weights=[0.5], decays=[2.0]))
    >>> state = track(model, start=0)
    >>> state.update(1.0), state.intensity()
    (0.5, 1.5)
    """
    start, origin_ns = checked_start(start, ties)
    cap = 0 if max_candidates is None else whole_number("max_candidates", max_candidates, 2)
    return new_state(
        deployed(without_hours(require_streamable(require_model(model)))),
        start,
        ties,
        origin_ns,
        cap,
    )


def checked_start(start: Any, ties: Ties) -> tuple[float | None, int]:
    """A state's start and its origin, if it can follow these ties. A date is time 0."""
    check_ties(ties)
    if ties in ("spread", "rounded", "sum"):
        raise InputError(
            "a state cannot spread ties or sum them, as it does not know how many will follow; use "
            '`ties="merge"`, or settle them with read_events or a Pipeline'
        )
    if (stamp := as_nanoseconds(start, "start")) is not None:
        return 0.0, int(stamp)
    return None if start is None else finite_number("start", start), 0


def without_hours(model: Model) -> Model:
    """The model, after telling the user of a lone state that it knows no hours, if it has any.

    It knows no covariates either, so a model with effects is refused.
    """
    check_combination(lone_state=True, covariates=bool(model.effects))
    if model.clock and (model.clock.closes or model.clock.time_zone):
        _log.warning("%s", *check_combination(lone_state=True, hours=True))
    return model


def deployed(model: Model) -> Model:
    """The model, after telling the user what it costs to stream its kernel, if much."""
    if isinstance(model.kernel, Histogram | Spline):
        _report(model.kernel)
    return model


def new_state(
    model: Model,
    start: float | None = None,
    ties: Ties = "error",
    origin_ns: int = 0,
    cap: int = MAX_CANDIDATES,
) -> Filter:
    """`track` for checked arguments. Time 0 of the state is `origin_ns` on the model's clock."""
    make = family_filter if model.correction is None else CorrectedState
    return make(model, start, ties, origin_ns, cap)


@lru_cache(maxsize=8)
def _report(kernel: Histogram | Spline) -> None:
    _log.warning("%s", kernel.as_exp_sum())
