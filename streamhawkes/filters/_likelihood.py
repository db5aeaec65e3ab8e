"""The log-likelihood of a model."""

import math

import numpy as np

from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import BLOCK, decay_all, fill_gaps, sum_of_logs
from streamhawkes._types import Floats, Ties
from streamhawkes.filters._kernel_sums import shared_exponentials
from streamhawkes.filters._outlook import Updates
from streamhawkes.filters._state import State
from streamhawkes.filters._track import new_state
from streamhawkes.io._window import Bound, Observed, Window, to_windows
from streamhawkes.model._model import Model, require_model


def log_likelihood(
    model: Model, times: Observed, start: Bound = None, end: Bound = None, *, ties: Ties = "error"
) -> float:
    """The sum of log intensities at the events, less the intensity's integral over (start, end].

    Args:
        model: the parameters.
        times: sorted event times; or a list or mapping of independent realisations.
        start: when observation began; None means at the first event, which is then not scored.
        end: when it ended; None means at the last event.
        ties: ``"error"``, ``"merge"`` or ``"spread"``.

    >>> from streamhawkes import Poisson
    >>> log_likelihood(Model(immigration=Poisson(rate=1.0)), [0.5, 2.0], start=0, end=3)
    -3.0
    """
    require_model(model)
    return math.fsum(of_window(model, window) for window in to_windows(times, start, end, ties))


def of_window(model: Model, window: Window) -> float:
    """The log-likelihood of one checked realisation."""
    w, b = shared_exponentials(model)
    rate = model.immigration.mean_rate
    # The blocked sum drops what is below 1e-150 of a jump, so it needs a rate well above that.
    if rate > 1e-100 * (1 + w @ b):
        return _hawkes(window.scored, window.start, window.end, float(window.history), rate, w, b)
    updates, state = filter_window(model, window)
    return float(updates.log_score.sum() - state.compensator(window.end))


def filter_window(model: Model, window: Window) -> tuple[Updates, State]:
    """Run a new state over a realisation."""
    state = new_state(model, window.start, origin_ns=window.origin_ns)
    return state.update_many(window.times), state


@jit
def _hawkes(
    times: Floats, start: float, end: float, history: float, mu: float, w: Floats, b: Floats
) -> float:
    """Block by block: all the exponentials, then the recurrence B = e (1 + B), then one log."""
    before = np.full(len(w), history - 1.0)
    gaps, kept, intensity = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    total, previous = 0.0, start
    for first in range(0, len(times), BLOCK):
        block = times[first : first + BLOCK]
        count = len(block)
        fill_gaps(block, previous, gaps)
        previous = block[-1]
        for i in range(count):
            intensity[i] = mu
        for j in range(len(w)):
            decay_all(b[j], gaps[:count], kept)
            value, jump = before[j], w[j] * b[j]
            for i in range(count):
                value = kept[i] * value + kept[i]
                intensity[i] += jump * value
            before[j] = value
        total += sum_of_logs(intensity[:count])
    for j in range(len(w)):
        # Each event's kernel integrates to w_j, less the share of it that lies beyond the end.
        beyond = (1.0 + before[j]) * math.exp(-b[j] * (end - previous))
        total -= w[j] * (len(times) + history - beyond)
    return total - mu * (end - start)
