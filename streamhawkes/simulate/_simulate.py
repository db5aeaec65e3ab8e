"""Drawing a realisation from a model, or the future of a live state."""

import logging
import math
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import (
    Floats,
    InputError,
    Seed,
    duration,
    finite_number,
    generator,
    require_choice,
    whole_number,
)
from streamhawkes._numeric.branching import MAX_EVENTS, Budget
from streamhawkes.events import Events, separate
from streamhawkes.filters import State, new_state
from streamhawkes.model import (
    LinearPredictor,
    Model,
    require_model,
    uncorrected,
    warn_of_combination,
)
from streamhawkes.simulate._branching import by_branching, grow
from streamhawkes.simulate._covariates import under_covariates
from streamhawkes.simulate._draws import Draws
from streamhawkes.simulate._inversion import by_inversion
from streamhawkes.simulate._signed import by_signed_thinning

_log = logging.getLogger(__name__)

Method = Literal["branching", "inverse"]


def simulate(
    model: Model | State | LinearPredictor,
    end: float,
    *,
    start: float | None = None,
    seed: Seed = None,
    method: Method = "branching",
    burn_in: float = 0.0,
    max_events: int = MAX_EVENTS,
    covariates: Any = None,
) -> Any:
    """Draw the events on (start, end].

    Args:
        model: a model, which starts with no past; or a state, which goes on from its own and is
            left unchanged. Or a `LinearPredictor`, whose kernel may be negative: the intensity is
            then the positive part of its prediction, and events are drawn by thinning.
        end: the last time.
        start: the first time: 0 for a model and the state's time for a state, unless given.
        seed: a number or a numpy generator; the same seed gives the same events.
        method: ``"branching"`` draws immigrants and then their descendants. ``"inverse"`` draws
            one event after another by the inverse compensator. Both are exact, but the
            second replaces a kernel by the sum of exponentials through which it streams. A model
            with a correction is always drawn one event after another.
        burn_in: how long a model runs before `start`, so that the result begins near its
            stationary regime. Those events are left out.
        max_events: the number of events at which to stop with `EventLimitError`.
        covariates: a table of times and values, as for `fit`, if the model has effects. Dates
            count as seconds since 1970.

    Returns:
        An array of strictly increasing times; `Events` if the model has types or marks. On
        simulating with sums of exponentials, see Crowley (2018).

    >>> from streamhawkes import Poisson
    >>> times = simulate(Model(immigration=Poisson(rate=2.0)), end=1000, seed=1)
    >>> 1800 < len(times) < 2200
    True
    """
    require_choice("method", method, get_args(Method))
    end, burn_in = finite_number("end", end), duration("burn_in", burn_in)
    max_events = whole_number("max_events", max_events, 1)
    if start is None:
        start = (model.time or 0.0) if isinstance(model, State) else 0.0
    start = finite_number("start", start)
    if end < start:
        raise InputError(f"end = {end} is before the start, {start}; give a later `end`")
    rng = generator(seed)
    if isinstance(model, Model) and model.effects:
        model = under_covariates(model, covariates, start - burn_in, end)
    else:
        warn_of_combination(effects=None, covariates=covariates is not None)
    if isinstance(model, State):
        if burn_in:
            raise InputError("a state has a past of its own, so it takes no `burn_in`")
        return _onward(model.at(start), start, end, method, rng, max_events)
    if isinstance(model, LinearPredictor):
        budget = Budget(max_events, float(np.linalg.eigvals(model.form.area).real.max()))
        times, codes = by_signed_thinning(model, Draws(start - burn_in, end, rng, budget))
        events = Events(times=times, type_names=model.types, codes=codes if model.types else None)
    elif require_model(model).correction is not None:
        state = new_state(model, start - burn_in)
        path = state.sample_paths(end - start + burn_in, 1, seed=rng, max_events=max_events)[0]
        events = path if isinstance(path, Events) else Events(times=path)
    else:
        budget = Budget(max_events, model.branching_ratio)
        draw = by_branching if method == "branching" else by_inversion
        events = draw(model, Draws(start - burn_in, end, rng, budget))
    return _plain(events[_within(events, start, end)])


def _onward(
    state: State, start: float, end: float, method: Method, rng: np.random.Generator, limit: int
) -> Any:
    if method == "branching":
        path = state.sample_paths(end - start, 1, seed=rng, max_events=limit)[0]
        return path[np.asarray(path) <= end]
    if state.model.types or state.model.impact is not None:
        raise InputError('a state with types or marks goes on only by `method="branching"`')
    budget, times = Budget(limit, state.model.branching_ratio), [start]
    while True:
        time = state.inverse_compensator(rng.standard_exponential())
        time = max(time, math.nextafter(times[-1], math.inf))
        if time > end:
            return np.array(times[1:])
        budget.spend(1)
        state.update(time)
        times.append(time)


def simulate_labelled(
    model: Model, end: float, *, start: float = 0.0, seed: Seed = None, max_events: int = MAX_EVENTS
) -> tuple[Any, NDArray[np.str_]]:
    """`simulate` by branching, with the same arguments, and each event's true cause.

    Returns:
        The events, and for each ``"immigrant"``, ``"burst"`` or ``"self_excited"``.

    >>> from streamhawkes import Poisson
    >>> times, causes = simulate_labelled(Model(immigration=Poisson(rate=2.0)), end=10, seed=1)
    >>> set(causes.tolist())
    {'immigrant'}
    """
    start, end = finite_number("start", start), finite_number("end", end)
    duration("end - start", end - start)
    model = uncorrected(model, "simulate_labelled")
    budget = Budget(whole_number("max_events", max_events, 1), model.branching_ratio)
    events, counts = grow(model, Draws(start, end, generator(seed), budget))
    causes = np.repeat(["immigrant", "burst", "self_excited"], [*counts, len(events) - sum(counts)])
    order = np.argsort(events.times)
    events = events[order]
    kept = _within(events, start, end)
    return _plain(events[kept]), causes[order][kept]


def _within(events: Events, start: float, end: float) -> slice:
    tied = np.count_nonzero(events.times[1:] == events.times[:-1])
    if tied > 1e-3 * len(events):
        _log.warning(
            "%d simulated gaps are too short for floats at these times, and were widened; "
            "the events follow the model only above that scale",
            tied,
        )
    return slice(*np.searchsorted(separate(events.times), [start, end], side="right"))


def _plain(events: Events) -> Floats | Events:
    return events.times if events.codes is None and events.marks is None else events
