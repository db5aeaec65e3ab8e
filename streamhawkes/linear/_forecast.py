"""Linear forecasts, and their streams, from the predictor of the present intensity.

The errors of that predictor are white, with the mean rates L as their variance. So a forecast
further ahead is the predictor run forward with no errors, and if R(t) is the count within t of
one error, itself included, a count's error has the variance integral R L R^T over the horizon.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, InputError, Ints, ModelError, duration
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay, dot
from streamhawkes.model import LinearPredictor, SignedExpSum, Tabulated, interpolate

_LEAST_NODES = 256
_MOST_VALUES = 1 << 22
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)

_PHASE, _HEAD, _RING = range(3)
"""A table's state: the share of the present tick that has passed, its place in a ring, the ring."""

NO_EVENT = -1
"""The code of a moment at which the forecast is only read."""


class TableForecast(NamedTuple):
    """A forecast: `constant`, plus for each event the line through `nodes` at its age in steps."""

    constant: Floats
    nodes: Floats
    step: float


class SumsForecast(NamedTuple):
    """A forecast: constant + weights @ A, where A_c sums exp(-decays[c] age) by `entries[j, c]`."""

    constant: Floats
    weights: Floats
    decays: Floats
    entries: Floats


Forecast = TableForecast | SumsForecast


@lru_cache(maxsize=64)
def count_forecast(predictor: LinearPredictor, horizon: float) -> tuple[Forecast, Floats]:
    """The forecast of the count within the horizon, and the variance (d, d) of its error."""
    form, rates = predictor.form, predictor.mean_rates
    if isinstance(form, SignedExpSum):
        change, variance = _propagate(predictor, form, horizon)
        return _terms(form, change[-form.size - 1 : -1]), variance
    nodes, step, ahead = form.nodes, form.step, horizon / form.step
    response = _volterra(step * nodes, np.eye(form.size)[None], ahead)
    weights = _convolve(response, form, horizon)
    places, shares = _rule(min(ahead, len(response) - 1))
    along = interpolate(response, places)
    variance = np.einsum("k,kij,j,kmj->im", shares, along, rates, along)
    variance += max(ahead - len(response) + 1, 0) * response[-1] * rates @ response[-1].T
    return _table(weights, form, rates, horizon), step * variance


@lru_cache(maxsize=64)
def intensity_forecast(predictor: LinearPredictor, lead: float) -> Forecast:
    form = predictor.form
    if isinstance(form, SignedExpSum):
        now = _generator(predictor, form)[-form.size - 1 : -1]
        return _terms(form, now + now @ _propagate(predictor, form, lead)[0])
    if lead == 0:
        return TableForecast(np.array(predictor.intercepts), form.nodes, form.step)
    rates, nodes = predictor.mean_rates, form.nodes
    weights = _convolve(_volterra(form.step * nodes, nodes, lead / form.step), form, lead)
    weights += form(lead + np.linspace(0, form.support, len(weights)))
    return _table(weights, form, rates, 1.0)


def _table(weights: Floats, form: Tabulated, rates: Floats, length: float) -> TableForecast:
    """The table with the constant that makes it unbiased for the rates times a length."""
    step = form.support / (len(weights) - 1)
    constant = length * rates - np.trapezoid(weights, dx=step, axis=0) @ rates
    return TableForecast(constant, weights, step)


def _rule(length: float) -> tuple[Floats, Floats]:
    """Two Gauss points in each step up to a length, and their weights."""
    starts = np.arange(math.ceil(length))
    widths = np.minimum(length - starts, 1.0)
    return (starts[:, None] + np.outer(widths, _GAUSS)).ravel(), np.repeat(widths / 2, 2)


def _convolve(response: Floats, form: Tabulated, time: float) -> Floats:
    """The integral of response(time - v) G(u + v) over v from 0 to `time`.

    The lags u subdivide a coarse grid, so that straight lines between them lose little.
    """
    steps = len(form.nodes) - 1
    parts = math.ceil(_LEAST_NODES / steps)
    n, step = steps * parts, form.step / parts
    nodes = interpolate(form.nodes, np.arange(n + 1) / parts)
    total, (places, shares) = np.zeros_like(nodes), _rule(min(time / step, n))
    factors = step * shares[:, None, None] * interpolate(response, (time / step - places) / parts)
    for place, factor in zip(places, factors, strict=True):
        k = int(place)
        total[: n - k] += factor @ (nodes[k:-1] + (place - k) * (nodes[k + 1 :] - nodes[k:-1]))
    return total


def _volterra(g: Floats, forcing: Floats, reach: float) -> Floats:
    """Solve y = forcing + g * y at the nodes, up to `reach` or until y has settled.

    The forcing keeps its last value, and so does y. On a fit's own grid this is the
    autoregression of the counts in bins, which is stable; on a finer one it need not be.
    """
    n, d = g.shape[:2]
    reverse = np.ascontiguousarray(g[::-1].transpose(1, 2, 0))
    implicit, needed, length = np.linalg.inv(np.eye(d) - g[0] / 2), min(reach, 1e18) + 2, 4 * n
    while length * d * d <= max(_MOST_VALUES, 64 * n * d * d):
        length = int(min(length, needed))
        y = forcing.take(np.arange(length), axis=0, mode="clip").transpose(1, 2, 0).copy()
        _march(reverse, implicit, y)
        size = np.abs(y).max()
        if not size < 1e15 * max(np.abs(forcing).max(), 1e-300):
            break
        if length == int(needed) or np.ptp(y[..., -n:], axis=-1).max() <= 1e-8 * size:
            return np.moveaxis(y, -1, 0)
        length *= 4
    raise ModelError(
        "the linear predictor's response to an event does not die away, so it cannot forecast "
        'this far; look less far ahead, or fit it with `solver="whittle"` and a shorter `support`'
    )


@jit
def _march(reverse: Floats, implicit: Floats, y: Floats) -> None:
    """The trapezoid rule, in place on the forcing, with lags on the last axis."""
    d, n = len(implicit), reverse.shape[2]
    known = np.empty(d)
    for k in range(1, y.shape[2]):
        back = min(k, n - 1)
        for j in range(d):
            for i in range(d):
                known[i] = y[i, j, k]
                for m in range(d):
                    known[i] += dot(reverse[i, m, n - 1 - back : n - 1], y[m, j, k - back : k])
                    known[i] -= reverse[i, m, n - 1 - back] * y[m, j, k - back] / 2
            for i in range(d):
                y[i, j, k] = dot(implicit[i], known)


def _terms(form: SignedExpSum, rows: Floats) -> SumsForecast:
    weights = np.ascontiguousarray(rows[:, : len(form.decays)])
    return SumsForecast(rows[:, -1].copy(), weights, np.array(form.decays), form.entries.T.copy())


def _generator(predictor: LinearPredictor, form: SignedExpSum) -> Floats:
    """The matrix of the linear system for the mean of (the sums A, the counts, 1)."""
    p, d = len(form.decays), form.size
    intensity = np.c_[form.heights, np.zeros((d, d)), predictor.intercepts]
    matrix: Floats = _jumps(form) @ intensity
    matrix[:p, :p] -= np.diag(form.decays)
    return matrix


def _jumps(form: SignedExpSum) -> Floats:
    """What an event of each type adds to that system's state."""
    return np.concatenate([form.entries, np.eye(form.size + 1, form.size)])


def _propagate(
    predictor: LinearPredictor, form: SignedExpSum, time: float, *, with_variance: bool = True
) -> tuple[Floats, Floats]:
    """exp(M time) - I and the counts' error variance, by doubling a very short time.

    Leaving out the identity keeps the digits of slow terms beside ones that are far faster.
    """
    matrix, jumps = _generator(predictor, form), _jumps(form)
    speed = float(np.abs(matrix[:, :-1]).sum(axis=1).max())
    doublings = max(math.frexp(speed)[1] + math.frexp(time)[1] + 17, 0)
    short = math.ldexp(time, -doublings)
    m = matrix * short
    change = m + m @ (m + m @ m / 3) / 2
    middle = jumps + m @ jumps / 2
    spread = short * middle * predictor.mean_rates @ middle.T
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            if with_variance:
                moved = spread + change @ spread
                spread += moved + moved @ change.T
            change = 2 * change + change @ change
    if not (np.isfinite(change).all() and np.isfinite(spread).all()):
        raise InputError(f"the linear forecast overflows {time:g} ahead; look less far ahead")
    return change, spread[-form.size - 1 : -1, -form.size - 1 : -1]


class LinearStream:
    """One stream's forecast. As a model's state does, it starts with no past.

    A sum of exponentials is carried exactly. For a table, the state is what the past events add
    to the forecast at the coming ticks of a clock with the table's step, and it is read between
    two ticks. The forecast is unbiased, so with a negative kernel it can be below 0.
    """

    __slots__ = ("_rule", "_state")

    def __init__(self, predictor: LinearPredictor, horizon: float) -> None:
        self._rule = rule_of(predictor, duration("horizon", horizon))
        self._state = np.zeros(self._rule.state_size)

    def take(self, gaps: Floats, codes: Ints | None = None) -> Floats:
        """Take events by their gaps from the ones before; return the forecast (n, d) after each."""
        return self._rule.run(gaps, codes, self._state)

    def after(self, silences: Floats) -> Floats:
        """The forecast (n, d) after each silence since the last event. The state is unchanged."""
        return self._rule.after(silences, np.tile(self._state, (len(silences), 1)))

    def snapshot(self) -> dict[str, Floats]:
        return {"state": self._state.copy()}

    def restore(self, snapshot: Mapping[str, Floats]) -> None:
        """Go on from the snapshot of a stream with the same predictor and horizon."""
        if np.shape(snapshot.get("state", 0.0)) != self._state.shape:
            raise InputError("the snapshot is of another linear predictor; use the same model")
        self._state = np.array(snapshot["state"], dtype=float)


class Rule:
    """How events change a state, and how a forecast is read from it. Streams share one."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast, self.size = forecast, len(forecast.constant)
        if isinstance(forecast, SumsForecast):
            self.state_size = len(forecast.decays)
            return
        # The tick before an event needs the line's continuation to a negative age.
        nodes = forecast.nodes
        longer = np.concatenate([[2 * nodes[0] - nodes[1]], nodes])
        self._rows = np.ascontiguousarray(longer.transpose(2, 0, 1)).reshape(self.size, -1)
        self.state_size = _RING + len(nodes) * self.size

    def after(self, silences: Floats, states: Floats) -> Floats:
        """The forecast from each of these states after its silence. They are used up."""
        return self.run(silences, np.full(len(states), NO_EVENT), states, np.arange(len(states)))

    def run(
        self, gaps: Floats, codes: Ints | None, states: Floats, slots: Ints | None = None
    ) -> Floats:
        """Carry a state over the events, in place, and return the forecast after each.

        With `slots`, the events are of mixed streams, whose states are those rows of `states`.
        """
        if slots is None:
            states, slots = states[None], np.zeros(len(gaps), np.int64)
        gaps, forecast = np.require(gaps, np.float64, ["C", "W"]), self._forecast
        codes = np.zeros(len(gaps), np.int64) if codes is None else codes
        codes, out = np.require(codes, np.int64, ["C", "W"]), np.empty((len(gaps), self.size))
        if not _valid(gaps, codes, self.size):
            raise InputError("a linear stream needs gaps of 0 or more, and a known type for each")
        if isinstance(forecast, SumsForecast):
            _run_terms(gaps, codes, forecast, slots, states, out)
        else:
            _run_table(gaps, codes, self._rows, forecast.step, slots, states, out)
        out += forecast.constant
        return out


@lru_cache(maxsize=64)
def rule_of(predictor: LinearPredictor, horizon: float) -> Rule:
    """The rule of the count within a horizon."""
    if not isinstance(form := predictor.form, SignedExpSum):
        return Rule(count_forecast(predictor, horizon)[0])
    change = _propagate(predictor, form, horizon, with_variance=False)[0]
    return Rule(_terms(form, change[-form.size - 1 : -1]))


@jit
def _valid(gaps: Floats, codes: Ints, size: int) -> bool:
    if len(gaps) != len(codes):
        return False
    valid = True
    for k in range(len(gaps)):
        valid &= (gaps[k] >= 0) & (NO_EVENT <= codes[k] < size)
    return valid


@jit
def _run_terms(
    gaps: Floats, codes: Ints, terms: SumsForecast, slots: Ints, states: Floats, out: Floats
) -> None:
    _, weights, decays, entries = terms
    for k in range(len(gaps)):
        gap, added, sums = gaps[k], entries[max(codes[k], 0)], states[slots[k]]
        present = 0.0 if codes[k] == NO_EVENT else 1.0
        for c in range(len(sums)):
            sums[c] = sums[c] * decay(decays[c] * gap) + present * added[c]
        for i in range(len(weights)):
            out[k, i] = dot(weights[i], sums)


@jit
def _run_table(
    gaps: Floats, codes: Ints, rows: Floats, step: float, slots: Ints, states: Floats, out: Floats
) -> None:
    """The ring holds what past events add to the forecast at each coming tick."""
    size, d = states.shape[1] - _RING, out.shape[1]
    for k, slot in enumerate(slots):
        phase, head = states[slot, _PHASE] + gaps[k] / step, int(states[slot, _HEAD])
        ring = states[slot, _RING:]
        if phase * d >= size:
            ring[:] = 0.0
            phase, head = 0.0, 0
        passed = int(phase) * d
        phase -= int(phase)
        ring[head : head + passed] = 0.0
        head += passed
        if head >= size:
            head -= size
            ring[:head] = 0.0
        if codes[k] != NO_EVENT:
            row, turn = rows[codes[k]], size - head
            _add_mixed(ring[head:], row, row[d:], phase)
            _add_mixed(ring[:head], row[turn:], row[turn + d :], phase)
        for i in range(d):
            out[k, i] = (1 - phase) * ring[head + i] + phase * ring[(head + d) % size + i]
        states[slot, _PHASE], states[slot, _HEAD] = phase, head


@jit
def _add_mixed(total: Floats, early: Floats, late: Floats, share: float) -> None:
    for m in range(len(total)):
        total[m] += share * early[m] + (1 - share) * late[m]
