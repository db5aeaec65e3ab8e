"""Choosing the filter that a model needs."""

from streamhawkes._checks import finite_number
from streamhawkes._errors import InputError
from streamhawkes._types import Ties
from streamhawkes.filters._hawkes import HawkesState
from streamhawkes.filters._state import State
from streamhawkes.io._ties import check_ties
from streamhawkes.model._model import Model, require_model


def track(model: Model, start: float | None = None, *, ties: Ties = "error") -> State:
    """A state that follows one stream under the model.

    Args:
        model: the parameters.
        start: when observation began; None means at the first event. An event exactly at the start
            is history: it excites, but is not scored.
        ties: ``"error"`` refuses an event at the time of the last one, and ``"merge"`` ignores it.

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=0.5), kernel=ExpSum(weights=[0.5], decays=[2.0]))
    >>> state = track(model, start=0)
    >>> state.update(1.0), state.intensity()
    (0.5, 1.5)
    """
    check_ties(ties)
    if ties == "spread":
        raise InputError(
            'a state cannot spread ties, as it does not know how many will follow; use "merge", '
            "or spread them with read_events or a Pipeline"
        )
    start = None if start is None else finite_number("start", start)
    return new_state(require_model(model), start, ties)


def new_state(
    model: Model, start: float | None = None, ties: Ties = "error", origin_ns: int = 0
) -> State:
    """`track` for checked arguments. Time 0 of the state is `origin_ns` on the model's clock."""
    return HawkesState(model, start, ties, origin_ns)
