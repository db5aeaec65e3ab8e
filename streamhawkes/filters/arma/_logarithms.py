"""One step of the filter in logarithms, for what plain floats cannot hold.

After a burst of 1,000 the chance that none is pending is exp(-1000), and a long gap makes that the
only entry that counts. The recursion, and its letters, are those of `_recursions`.
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.filters.arma._bursts import MAX_PENDING, Pieces, Sizes, TooManyPendingError
from streamhawkes.filters.arma._polynomials import PAD, log_convolve
from streamhawkes.filters.arma._recursions import SMALLEST, credit, is_plain, series, unseen


def ln(values: Floats | float) -> Floats:
    """The logarithm, with that of 0 as -inf."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))


def _log_sum(logs: Floats) -> float:
    """The logarithm of the sum, which unlike the renewal filter's may be empty or 0."""
    top = float(logs.max(initial=-math.inf))
    return top + math.log(np.exp(logs - top).sum()) if top > -math.inf else top


def as_plain(vector: Floats) -> Floats:
    """A vector of either form, as probabilities."""
    return vector if is_plain(vector) else np.exp(vector)


def compact(logs: Floats) -> Floats:
    """Log probabilities, as plain ones if those can hold them."""
    return np.exp(logs) if logs[0] > math.log(SMALLEST) else logs


class Silence:
    """What a gap does to the vector.

    Attributes:
        v, e, w: the logarithms of those of `_recursions`.
        log_stay: log sum w.
    """

    def __init__(
        self, vector: Floats, x: float, pieces: Pieces, i: int, sizes: Sizes, depth: float
    ) -> None:
        self._x, self._pieces, self._i, self._sizes, self._depth = x, pieces, i, sizes, depth
        self.w = self.v = (ln(vector) if is_plain(vector) else vector) - x * np.arange(len(vector))
        self.e = np.zeros(1)
        if len(pieces.edges):
            exposures = np.empty(len(sizes.logs))
            unseen(pieces, i, np.ones(len(exposures)), exposures)
            self.e = _log_series(sizes.logs + ln(exposures), depth)
            self.w = log_convolve(self.v, self.e)
        self.log_stay = _log_sum(self.w)

    def vector(self) -> Floats:
        """The vector at the gap's end. An event may favour the top, so it keeps more than usual."""
        return _trimmed(self.w - self.log_stay, 2 * self._depth, len(self.v))

    def event(self, shot: float, plain: float) -> tuple[Floats, float, float]:
        """The vector after an event, the mean of K before it, and the log intensity."""
        w = self.w - self.log_stay
        log_pending = _log_sum(w + ln(np.arange(len(w), dtype=float)))
        log_rate = float(np.logaddexp(ln(shot + plain), log_pending))
        if log_rate == -math.inf:
            # The event is impossible. Go on as if it were an immigrant.
            return compact(self._sizes.logs if len(self._pieces.edges) == 0 else w), 0.0, log_rate
        new = self._after(w, shot, plain) - log_rate
        if shot + plain == 0 and len(self.e) == 1:
            # Nothing refills the vector, so every entry may be needed.
            return np.minimum(new, 0), math.exp(log_pending), log_rate
        return compact(_trimmed(new, self._depth, 1)), math.exp(log_pending), log_rate

    def smooth(
        self, smoothed: Floats, rates: tuple[float, float] | None, tally: Floats, shots: Floats
    ) -> tuple[Floats, float, float, float]:
        """One step of `_recursions.backward`; `rates` is None if no event ends the gap.

        Returns the smoothed law before the gap, the integral of K, and P(shot) and P(plain).
        """
        v, w, c = self.v - self.log_stay, self.w - self.log_stay, self._sizes.logs
        new = (w if rates is None else self._after(w, *rates))[: len(smoothed)]
        if _log_sum(new) == -math.inf:
            return np.exp(v - _log_sum(v)), 0.0, 1.0, 0.0
        beta = ln(smoothed[: len(new)]) - np.where(new > -math.inf, new, math.inf)
        t, causes, integral = _fitted(beta, len(w)), [-math.inf] * 2, 0.0
        if rates is not None:
            shot, plain = ln(rates[0]) + _correlate(c, beta, len(w)), ln(rates[1]) + t
            burst = ln(np.arange(len(w), dtype=float)) + np.r_[0.0, t[:-1]]
            t = np.logaddexp(np.logaddexp(shot, plain), burst)
            causes = [_log_sum(w + shot), _log_sum(w + plain)]
        total = _log_sum(w + t)
        if len(self._pieces.edges):
            worth = np.exp(np.minimum(c + _correlate(w, t, len(c)) - total, 690))
            integral = credit(self._pieces, self._i, worth, tally, shots)
            t = _correlate(self.e, t, len(v))
        elif len(tally) and rates is not None:
            tally += np.exp(ln(rates[0]) + c + _correlate(v, beta, len(c)) - total)
        before = np.exp(v + t - total)
        integral += self._x * float(before @ np.arange(len(before)))
        return before, integral, math.exp(causes[0] - total), math.exp(causes[1] - total)

    def _after(self, w: Floats, shot: float, plain: float) -> Floats:
        burst = np.r_[w[1:] + np.log(np.arange(1, len(w))), -math.inf]
        new = np.logaddexp(ln(plain) + w, burst)
        if shot > 0:
            spread = math.log(shot) + log_convolve(w, self._sizes.logs)
            return np.asarray(np.logaddexp(spread, _fitted(new, len(spread))))
        return np.asarray(new)


def _fitted(logs: Floats, size: int) -> Floats:
    return np.concatenate([logs[:size], np.full(max(size - len(logs), 0), -math.inf)])


def _trimmed(logs: Floats, depth: float, least: int) -> Floats:
    size = max(int(np.flatnonzero(logs >= -depth)[-1]) + 1, least)
    if size > MAX_PENDING:
        raise TooManyPendingError
    return np.minimum(logs[:size], 0)


def _correlate(x: Floats, y: Floats, size: int) -> Floats:
    """log sum_j exp(x_j + y_(j+k)) for k < size."""
    x = x[: len(y)]
    return _fitted(log_convolve(x[::-1].copy(), y)[len(x) - 1 :], size)


def _log_series(d: Floats, depth: float) -> Floats:
    """The log coefficients of exp(sum d_m z^m), from the logarithms of d."""
    log_total = _log_sum(d)
    if log_total == -math.inf:
        return np.zeros(1)
    if depth < 600 and d[1] > math.log(SMALLEST):
        e = np.empty(32 * len(d) + 256)
        if count := series(np.exp(d), math.exp(-depth), e):
            return ln(e[PAD : PAD + count])
    # Halve the exponent until Taylor's series is short, and square the result as often.
    halvings = max(0, math.ceil(log_total / math.log(2)))
    d = d - halvings * math.log(2)
    floor = min(float(d.max()), 0.0) - depth - halvings
    e, term, order = np.zeros(1), np.zeros(1), 1
    while (term := log_convolve(term, d) - math.log(order)).max() >= floor:
        term = term[: np.flatnonzero(term >= floor)[-1] + 1]
        size, order = max(len(e), len(term)), order + 1
        e = np.logaddexp(_fitted(e, size), _fitted(term, size))
    for _ in range(halvings):
        e = log_convolve(e, e)
        e = e[: len(_trimmed(e - e[1:].max(), depth + halvings, 2))]
    return e
