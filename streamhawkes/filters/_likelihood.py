"""The log-likelihood of recorded events under a model, by the quickest exact way for its family."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, Ties
from streamhawkes._numeric.cores import LONG, both, inherited
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.vector import BLOCK, carry, decay_between, prefetch, sum_of_logs
from streamhawkes.events import Bound, Observed, Window
from streamhawkes.filters._factors import MEAN, factors_of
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
from streamhawkes.model import Histogram, Model, Poisson, Spline, require_model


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
    is_bare = types is None and marks is None and covariates is None and ties == "error"
    if is_bare and not math.isnan(value := _in_one_pass(model, times, start, end)):
        return value
    windows = windows_for(
        model, times, start, end, ties, types=types, marks=marks, covariates=covariates
    )
    return math.fsum(of_window(model, window) for window in windows)


def of_window(model: Model, window: Window) -> float:
    """The log-likelihood of one checked realisation."""
    if not model.types:
        checked_codes(model, window.codes, window.types, 0)
    if model.impact is None:
        checked_marks(model, window.marks, 0)
    if model.correction is not None:
        return _by_filter(model, window)
    if _is_steady(model) and _has_faint_rate(model):
        return _by_filter(model, window)
    if _is_steady(model) and model.impact is None:
        return _plain_hawkes(model, window, is_checked=True)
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
    total = state.run_over(arrivals)
    if not model.effects:
        return total - float(state.compensator(window.end))
    outlook = state.outlook().scaled(factors_of(model, window)[-1:, MEAN])
    return total - outlook.ahead(np.zeros(1, np.int64), np.array([window.tail]))[0].item()


def _is_steady(model: Model) -> bool:
    """Whether it has exponentials, and Poisson immigration at one rate."""
    law, has_pieces = model.immigration, isinstance(model.kernel, Histogram | Spline)
    is_constant = isinstance(law, Poisson) and isinstance(law.rate, float)
    return is_constant and not (has_pieces or model.effects or model.correction)


def _has_faint_rate(model: Model) -> bool:
    """The blocked sums drop what is below 1e-150 of a jump, so they need a rate well above it."""
    kernel = kernel_of(model)
    return bool(model.immigration.mean_rate <= 1e-100 * (1 + kernel.w @ kernel.b))


def _in_one_pass(model: Model, times: Observed, start: Bound, end: Bound) -> float:
    """A plain Hawkes model's, on a long array; NaN for anything else, and for any fault.

    The pass checks the order as it goes. A check beforehand would fetch the times from memory on
    one core, which takes about as long as all the rest does on two.
    """
    if not (type(times) is np.ndarray and times.ndim == 1 and len(times) >= LONG):
        return math.nan
    is_plain = _is_steady(require_model(model)) and not (model.impact or model.clock)
    if is_plain and times.dtype == float and times.flags.carray and not _has_faint_rate(model):
        with suppress(InputError):
            (window,) = windows_for(model, times[[0, -1]], start, end, "error")
            if (window := replace(window, times=times)).history == (times[0] == window.start):
                return _plain_hawkes(model, window, is_checked=False)
    return math.nan


def _plain_hawkes(model: Model, window: Window, *, is_checked: bool) -> float:
    w, b = kernel_of(model).w, kernel_of(model).b
    law = model.immigration.mean_rate, w, b, is_checked
    times, sums = window.scored, np.full(len(w), float(window.history))
    if len(times) < LONG:
        return _hawkes(times, window.start, window.end, sums, *law)
    early, late = times[: len(times) // 2], times[len(times) // 2 :]
    past, middle = window.times[: window.history + len(early)], float(early[-1])
    halves = both(
        lambda: _hawkes(early, window.start, middle, sums, *law),
        lambda: _hawkes(late, middle, window.end, 1 + inherited(past, b)[:, 0], *law),
    )
    return sum(halves)


@jit
def _hawkes(
    times: Floats,
    start: float,
    end: float,
    sums: Floats,
    mu: float,
    w: Floats,
    b: Floats,
    is_checked: bool,
) -> float:
    """Block by block: all the exponentials, then the recurrence B = e (1 + B), then one log.

    `sums` are the kernel's just after the start. Unless the times are known to rise, it gives NaN
    if they do not.
    """
    before = sums - 1.0
    kept, intensity = np.empty(BLOCK), np.full(BLOCK, mu)
    total, previous = 0.0, start
    for first in range(0, len(times), BLOCK):
        block = times[first : first + BLOCK]
        count = len(block)
        if not (is_checked or _rises(previous, block)):
            return math.nan
        for j in range(len(w)):
            _fetch(times, first + BLOCK)
            decay_between(b[j], block, previous, kept)
            _fetch(times, first + BLOCK + BLOCK // 4)
            before[j], jump = carry(kept[:count], before[j]), w[j] * b[j]
            _fetch(times, first + BLOCK + BLOCK // 2)
            for i in range(count):
                intensity[i] = (intensity[i] if j else mu) + jump * kept[i]
        previous = block[-1]
        _fetch(times, first + 2 * BLOCK - BLOCK // 4)
        total += sum_of_logs(intensity[:count])
    for j in range(len(w)):
        # Each event's kernel integrates to w_j, less the share of it that lies beyond the end.
        beyond = (1.0 + before[j]) * math.exp(-b[j] * (end - previous))
        total -= w[j] * (len(times) + sums[j] - beyond)
    return total - mu * (end - start)


@jit_inlined
def _fetch(times: Floats, first: int) -> None:
    """Ask for a quarter of the next block, which is as much as a processor fetches at a time."""
    for i in range(first, first + BLOCK // 4, 8):
        prefetch(times, i)


@jit
def _rises(previous: float, times: Floats) -> bool:
    later, rises = times[1:], int(times[0] > previous)
    for i in range(len(later)):
        rises += later[i] > times[i]
    return rises == len(times)
