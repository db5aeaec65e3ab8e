"""The linear forecast of the count, event by event, at a cost that does not grow with the rate."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from streamhawkes._base import Floats, InputError, Ints, duration
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import decay, dot
from streamhawkes.linear._forecast import Forecast, SumsForecast, count_forecast
from streamhawkes.model import LinearPredictor

NO_EVENT = -1
"""The code of a moment at which the forecast is only read."""


class LinearStream:
    """One stream's forecast. As a model's state does, it starts with no past.

    A sum of exponentials is carried exactly. For a table, the state is what the past events add
    to the forecast at the coming ticks of a clock with the table's step, and it is read between
    two ticks. The forecast is unbiased, so with a negative kernel it can be below 0.
    """

    __slots__ = ("_rule", "_state")

    def __init__(self, predictor: LinearPredictor, horizon: float) -> None:
        self._rule = _rule(predictor, duration("horizon", horizon))
        self._state = np.zeros(self._rule.state_size)

    def take(self, gaps: Floats, codes: Ints | None = None) -> Floats:
        """Take events by their gaps from the ones before; return the forecast (n, d) after each."""
        return self._rule.run(gaps, codes, self._state)

    def after(self, silences: Floats) -> Floats:
        """The forecast (n, d) after each silence since the last event. The state is unchanged."""
        out, codes = np.empty((len(silences), self._rule.size)), np.array([NO_EVENT])
        for k in range(len(silences)):
            out[k] = self._rule.run(silences[k : k + 1], codes, self._state.copy())[0]
        return out

    def snapshot(self) -> dict[str, Floats]:
        """The state as arrays, for a checkpoint."""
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
        self.state_size = 2 + len(nodes) * self.size

    def run(self, gaps: Floats, codes: Ints | None, state: Floats) -> Floats:
        """Carry the state over the events, in place, and return the forecast after each."""
        gaps, forecast = np.require(gaps, np.float64, ["C", "W"]), self._forecast
        codes = np.zeros(len(gaps), np.int64) if codes is None else codes
        codes, out = np.require(codes, np.int64, ["C", "W"]), np.empty((len(gaps), self.size))
        if not _valid(gaps, codes, self.size):
            raise InputError("a linear stream needs gaps of 0 or more, and a known type for each")
        if isinstance(forecast, SumsForecast):
            _run_terms(gaps, codes, forecast.weights, forecast.decays, forecast.entries, state, out)
        else:
            _run_table(gaps, codes, self._rows, forecast.step, state, out)
        out += forecast.constant
        return out


@lru_cache(maxsize=64)
def _rule(predictor: LinearPredictor, horizon: float) -> Rule:
    return Rule(count_forecast(predictor, horizon)[0])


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
    gaps: Floats,
    codes: Ints,
    weights: Floats,
    decays: Floats,
    entries: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    for k in range(len(gaps)):
        gap, added = gaps[k], entries[max(codes[k], 0)]
        present = 0.0 if codes[k] == NO_EVENT else 1.0
        for c in range(len(sums)):
            sums[c] = sums[c] * decay(decays[c] * gap) + present * added[c]
        for i in range(len(weights)):
            out[k, i] = dot(weights[i], sums)


@jit
def _run_table(
    gaps: Floats, codes: Ints, rows: Floats, step: float, state: Floats, out: Floats
) -> None:
    """The state is the share of the present tick that has passed, its place in a ring, the ring."""
    phase, head, ring, d = state[0], int(state[1]), state[2:], out.shape[1]
    size = len(ring)
    for k in range(len(gaps)):
        phase += gaps[k] / step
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
    state[0], state[1] = phase, head


@jit
def _add_mixed(total: Floats, early: Floats, late: Floats, share: float) -> None:
    for m in range(len(total)):
        total[m] += share * early[m] + (1 - share) * late[m]
