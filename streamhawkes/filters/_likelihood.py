"""The log-likelihood of recorded events under a model, by the quickest exact way for its family."""

import math
from typing import Any

import numpy as np

from streamhawkes._base import Floats, Ties
from streamhawkes._numeric.cores import LONG, both, inherited
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, carry, decay_between, sum_of_logs
from streamhawkes.events import Bound, Observed, Window
from streamhawkes.filters._filter import Filter, OneTypeState
from streamhawkes.filters._kernel_sums import excitation_of, kernel_of, sizes_of, spline_integrals
from streamhawkes.filters._observed import windows_for
from streamhawkes.filters._track import new_state
from streamhawkes.filters._updates import (
    CHUNK,
    Arrivals,
    Updates,
    checked_codes,
    checked_marks,
    join_updates,
)
from streamhawkes.model import Histogram, Model, Poisson, Spline


def log_likelihood(
    model: Model,
    times: Observed,
    start: Bound = None,
    end: Bound = None,
    *,
    types: Observed | None = None,
    marks: Observed | None = None,
    ties: Ties = "error",
    covariates: Any = None,
) -> float:
    """The sum of log intensities at the events, less the intensity's integral over (start, end].

    Args:
        model: the parameters.
        times: sorted event times; or a list or mapping of independent realisations.
        start: when observation began; None means at the first event, which is then not scored.
        end: when it ended; None means at the last event.
        types, marks: each event's, laid out as `times` is, if the model needs them.
        ties: what to do with events at one time: ``"error"``, ``"merge"`` or ``"spread"``.
        covariates: a table of times and values, as for `fit`, if the model has effects. Those that
            it lacks are taken from the events' own columns.

    Returns:
        The log-likelihood in nats, summed over the realisations. It is exact in every family,
        under renewal immigration by the recursion of Chen and Stindl (2018).

    >>> log_likelihood(Model(immigration=Poisson(rate=1.0)), [0.5, 2.0], start=0, end=3)
    -3.0
    """
    windows = windows_for(
        model, times, start, end, ties, types=types, marks=marks, covariates=covariates
    )
    return math.fsum(of_window(model, window) for window in windows)


def of_window(model: Model, window: Window) -> float:
    """The log-likelihood of one checked realisation."""
    immigration, exact = model.immigration, not isinstance(model.kernel, Histogram | Spline)
    exact = exact and not model.effects
    if not model.types:
        checked_codes(model, window.codes, window.types, 0)
    if model.impact is None:
        checked_marks(model, window.marks, 0)
    if model.correction is not None:
        return _by_filter(model, window)
    if isinstance(immigration, Poisson) and isinstance(immigration.rate, float) and exact:
        rate, w, b = immigration.rate, kernel_of(model).w, kernel_of(model).b
        # The blocked sums drop what is below 1e-150 of a jump, so they need a rate well above it.
        if rate <= 1e-100 * (1 + w @ b):
            return _by_filter(model, window)
        if model.impact is None:
            return _plain_hawkes(window, rate, w, b)
    state = state_for(model, window)
    if not isinstance(state, OneTypeState):
        return _by_filter(model, window)
    excitation, integral = excitation_of(model, window)
    return state.value(window, excitation) - integral


def state_for(model: Model, window: Window, cap: int = 0) -> Filter:
    """A new state at the window's start; by default with no cap."""
    return new_state(model, window.start, origin_ns=window.origin_ns, cap=cap)


def filter_window(model: Model, window: Window, cap: int = 0) -> Updates:
    """The updates of a realisation's events, which are exact unless there is a cap."""
    arrivals, state = Arrivals.of(model, window), state_for(model, window, cap)
    if isinstance(model.kernel, Histogram | Spline) and isinstance(state, OneTypeState):
        excitation = np.r_[np.zeros(window.history), excitation_of(model, window)[0]]
        integrals = spline_integrals(model.kernel, window, sizes_of(model, window))
        exact = np.hsplit(np.array([excitation, integrals]), np.arange(CHUNK, len(arrivals), CHUNK))
        return join_updates(list(map(state.score, arrivals.chunks(), exact)))
    return join_updates(list(map(state.score, arrivals.chunks())))


def _by_filter(model: Model, window: Window) -> float:
    arrivals, state = Arrivals.of(model, window), state_for(model, window)
    return state.run_over(arrivals) - float(state.compensator(window.end))


def _plain_hawkes(window: Window, mu: float, w: Floats, b: Floats) -> float:
    times, sums = window.scored, np.full(len(w), float(window.history))
    if len(times) < LONG:
        return _hawkes(times, window.start, window.end, sums, mu, w, b)
    early, late = times[: len(times) // 2], times[len(times) // 2 :]
    past, middle = window.times[: window.history + len(early)], float(early[-1])
    halves = both(
        lambda: _hawkes(early, window.start, middle, sums, mu, w, b),
        lambda: _hawkes(late, middle, window.end, 1 + inherited(past, b)[:, 0], mu, w, b),
    )
    return sum(halves)


@jit
def _hawkes(
    times: Floats, start: float, end: float, sums: Floats, mu: float, w: Floats, b: Floats
) -> float:
    """Block by block: all the exponentials, then the recurrence B = e (1 + B), then one log.

    `sums` are the kernel's just after the start.
    """
    before = sums - 1.0
    kept, intensity = np.empty(BLOCK), np.full(BLOCK, mu)
    total, previous = 0.0, start
    for first in range(0, len(times), BLOCK):
        block = times[first : first + BLOCK]
        count = len(block)
        for j in range(len(w)):
            decay_between(b[j], block, previous, kept)
            before[j], jump = carry(kept[:count], before[j]), w[j] * b[j]
            for i in range(count):
                intensity[i] = (intensity[i] if j else mu) + jump * kept[i]
        previous = block[-1]
        total += sum_of_logs(intensity[:count])
    for j in range(len(w)):
        # Each event's kernel integrates to w_j, less the share of it that lies beyond the end.
        beyond = (1.0 + before[j]) * math.exp(-b[j] * (end - previous))
        total -= w[j] * (len(times) + sums[j] - beyond)
    return total - mu * (end - start)
