"""Forecasts under shot-noise immigration.

The filter's vector p has the probability that K = 0, 1, 2, ... burst offspring are still to come.
Each comes at the rate a, so none comes within u with probability G(exp(-a u)), where G is the
generating function of p. The vectors of many moments lie end to end in a trail, cut at `edges`.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.fourier import Complexes
from streamhawkes._numeric.jit import jit, jit_inlined, jit_reordered
from streamhawkes._numeric.quantiles import Generating, Rung, pairs
from streamhawkes._numeric.response import kernel_ahead
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.vector import decay, dot, kept_and_lost
from streamhawkes.filters._kernel_sums import any_int
from streamhawkes.filters._outlook import Outlook, closer, search_from
from streamhawkes.filters.arma._bursts import Pieces
from streamhawkes.filters.arma._recursions import is_plain, unseen
from streamhawkes.filters.arma._run import exposure
from streamhawkes.filters.arma._tables import (
    BACKGROUND,
    DECAY,
    OBSERVED,
    RATE,
    SCALE,
    SIZE,
    VISIBLE,
    WIDENING,
    ArmaTables,
)
from streamhawkes.filters.hawkes import FLAT

Vectors: TypeAlias = Callable[[], Iterator[tuple[int, Floats, Ints]]]
"""Gives stretches of moments: the first's number, a trail, and where each vector begins in it."""


class ArmaOutlook(Outlook):
    """The future from moments at the given times."""

    def __init__(
        self, tables: ArmaTables, rate: Steps, sums: Floats, times: Floats, vectors: Vectors
    ) -> None:
        super().__init__(tables.kernel, sums, tables.scale)
        self._tables, self._rate, self._times, self._vectors = tables, rate, times, vectors

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        bursts, times = self._tables.bursts, self._times[moments]
        (compensator, pending), a = np.empty((2, len(waits))), bursts.decay
        for rows, trail, edges, places in self._among(moments):
            compensator[rows], pending[rows] = _drain(trail, edges, places, a, waits[rows])
        compensator += exposure(bursts, self._rate, times, waits)
        if bursts.observed:
            return compensator, self._rate.before(times + waits) + a * pending
        # After so long the hidden bursts are as they will be for ever, but for a periodic phase.
        settled = np.maximum(self._rate.edges[-1] - times, 0) + 800 / a
        spans = np.where(np.isinf(waits), settled, waits)
        pieces = Pieces.of(self._rate, times + spans, spans, a)
        count, offspring = _hidden(pieces, self._tables.chances)
        return np.maximum(compensator - count, 0), bursts.background + a * (pending + offspring)

    def scaled(self, factors: Floats) -> Outlook:
        moments = self.sums, self._times, self._vectors
        return _ScaledOutlook(self._tables, self._rate, *moments, factors[:, 0])

    def outside_count(self, horizon: float) -> Floats:
        counts = self._of_pending(*self._tables.counts(horizon))
        if self._tables.constant:
            return counts
        return counts + self._rate.convolve(self._times, horizon, self._tables.of_rate)

    def inverse_compensator(self, level: float) -> Floats:
        tables, kernel = self._tables, self.kernel
        if not tables.steady:
            return super().inverse_compensator(level)
        law = tables.numbers, tables.chances, kernel.w, kernel.b
        waits = np.empty(len(self.sums))
        for first, trail, edges in self._vectors():
            waits_for(first, trail, edges, self.sums, *law, level, waits)
        return waits

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        clusters, of_rate, background, each = self._tables.law(horizon, rung)
        of_shots = clusters.from_rate(self._rate, self._times[moments], of_rate)
        exponent = self._exponent(of_shots, moments) + background
        factor, shifts = np.empty((len(moments), len(rung.logs))), np.empty((len(moments), 1))
        for rows, trail, edges, places in self._among(moments):
            factor[rows], shifts[rows, 0] = _evaluate(trail, edges, places, each)
        if shifts.any():
            exponent = exponent + shifts * pairs(np.log(each))
        return clusters.generating(self.sums[moments], exponent, factor)

    def parts(self) -> dict[str, Floats]:
        bursts, moments = self._tables.bursts, np.arange(len(self))
        return {
            "immigrant": bursts.observed * self._rate.before(self._times) + bursts.background,
            "burst": self._of_pending(bursts.decay, 0.0),
            "self_excited": self.inside(moments, np.zeros(len(self)))[1],
        }

    def expected_wait(self) -> Floats:
        tables, kernel, waits = self._tables, self.kernel, np.empty(len(self.sums))
        if tables.constant:
            rates, some, every = tables.steps.rates, tables.steady, tables.steady
        else:
            rates, until = self._rate.after(self._times), self._rate.until_change(self._times)
            steady = tables.reach(rates) <= np.minimum(until, 1e300)
            rates = np.where(steady, rates, math.nan)
            some, every = bool(steady.any()), bool(steady.all())
        for first, trail, edges in self._vectors() if some else ():
            mean_waits(
                first, trail, edges, self.sums, rates, tables.numbers,
                kernel.w, kernel.b, tables.step, tables.grid, waits,
            )  # fmt: skip
        if not every:
            others = np.flatnonzero(np.isnan(rates)) if some else np.arange(len(self))
            waits[others] = self._integrate_survival(others)
        return waits

    def _exponent(self, of_rate: Floats, moments: Ints) -> Floats:
        """The immigrants' part of the generating function's exponent, from that of the rate."""
        return of_rate

    def _of_pending(self, each: float, more: float) -> Floats:
        out = np.empty(len(self.sums))
        for first, trail, edges in self._vectors():
            _pending(first, trail, edges, each, more, out)
        return out

    def _among(self, moments: Ints) -> Iterator[tuple[Ints, Floats, Ints, Ints]]:
        """For each stretch: which of these moments it has, its vectors, and their places in it."""
        for first, trail, edges in self._vectors():
            rows = np.flatnonzero((moments >= first) & (moments < first + len(edges) - 1))
            if len(rows):
                yield rows, trail, edges, moments[rows] - first


class _ScaledOutlook(ArmaOutlook):
    """Each moment has a factor on its rate of immigrants, which are observed."""

    def __init__(
        self,
        tables: ArmaTables,
        rate: Steps,
        sums: Floats,
        times: Floats,
        vectors: Vectors,
        factors: Floats,
    ) -> None:
        super().__init__(tables, rate, sums, times, vectors)
        self._factors = factors

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        times, factors, a = self._times[moments], self._factors[moments], self._tables.bursts.decay
        compensator, pending = np.empty((2, len(waits)))
        for rows, trail, edges, places in self._among(moments):
            compensator[rows], pending[rows] = _drain(trail, edges, places, a, waits[rows])
        compensator += factors * exposure(self._tables.bursts, self._rate, times, waits)
        return compensator, factors * self._rate.before(times + waits) + a * pending

    def outside_count(self, horizon: float) -> Floats:
        of_rate = self._rate.convolve(self._times, horizon, self._tables.of_rate)
        return self._of_pending(self._tables.counts(horizon)[0], 0.0) + self._factors * of_rate

    def inverse_compensator(self, level: float) -> Floats:
        return self._invert(np.arange(len(self)), level)

    def _exponent(self, of_rate: Floats, moments: Ints) -> Floats:
        return of_rate * self._factors[moments, None]

    def parts(self) -> dict[str, Floats]:
        return super().parts() | {"immigrant": self._factors * self._rate.before(self._times)}

    def expected_wait(self) -> Floats:
        tables, kernel, waits = self._tables, self.kernel, np.empty(len(self))
        rates, until = (
            self._factors * self._rate.after(self._times),
            self._rate.until_change(self._times),
        )
        steady = tables.reach(rates) <= np.minimum(until, 1e300)
        steady &= np.abs(np.log(self._factors)) < math.log(WIDENING)
        for first, trail, edges in self._vectors() if steady.any() else ():
            mean_waits(
                first, trail, edges, self.sums, np.where(steady, rates, math.nan), tables.numbers,
                kernel.w, kernel.b, tables.step, tables.wide_grid, waits,
            )  # fmt: skip
        if len(others := np.flatnonzero(~steady)):
            waits[others] = self._integrate_survival(others)
        return waits


@jit
def _drained(vector: Floats, x: float) -> tuple[float, float]:
    """Minus log G(exp(-x)), and the mean of K after that silence."""
    x = min(x, 1e300)
    kept, lost = kept_and_lost(x)
    plain, top = is_plain(vector), 0.0
    if not plain:
        top = -math.inf
        for k in range(len(vector)):
            top = max(top, vector[k] - k * x)
    stay = mean = gone = share = 0.0
    power = 1.0
    for k in range(len(vector)):
        value = vector[k] * power if plain else decay(min(top - vector[k] + k * x, 400.0))
        stay, mean = stay + value, mean + k * value
        gone += share * (vector[k] if plain else decay(min(-vector[k], 400.0)))
        share, power = share + power * lost, power * kept if power > 1e-300 else 0.0
    return -math.log1p(-gone) if gone < 0.5 else -top - math.log(stay), mean / stay


@jit
def _drain(trail: Floats, edges: Ints, places: Ints, a: float, waits: Floats) -> Floats:
    """`_drained` for some vectors, each over its wait."""
    out = np.empty((2, len(waits)))
    for i, place in enumerate(places):
        out[0, i], out[1, i] = _drained(trail[edges[place] : edges[place + 1]], a * waits[i])
    return out


@jit_reordered
def _moments(p: Floats) -> tuple[float, float]:
    """The means of K and of its square."""
    total = mean = square = 0.0
    for k in range(len(p)):
        rank = float(np.int32(k))
        total, mean, square = total + p[k], mean + rank * p[k], square + rank * rank * p[k]
    return mean / total, square / total


@jit
def of_pending(vector: Floats, each: float, more: float) -> float:
    """The mean of K times a factor, with 0 x inf = 0, plus a constant."""
    mean = _moments(vector)[0] if is_plain(vector) else _drained(vector, 0.0)[1]
    return (mean * each if mean > 0 else 0.0) + more


@jit
def _pending(first: int, trail: Floats, edges: Ints, each: float, more: float, out: Floats) -> None:
    for i in range(len(edges) - 1):
        out[first + i] = of_pending(trail[edges[i] : edges[i + 1]], each, more)


@jit
def waits_for(
    first: int,
    trail: Floats,
    edges: Ints,
    sums: Floats,
    law: Floats,
    chances: Floats,
    w: Floats,
    b: Floats,
    level: float,
    out: Floats,
) -> None:
    """The silences over which the compensator reaches the level, under a constant rate."""
    a, rate, observed, background = law[DECAY], law[RATE], law[OBSERVED], law[BACKGROUND]
    visible, scale = law[VISIBLE], law[SCALE]
    work = np.zeros(3 + len(chances))
    piece, d = Pieces(np.arange(2), rates=work[:1], lengths=work[1:2], behind=work[2:3]), work[3:]
    piece.rates[0] = rate / a
    for i in range(len(edges) - 1):
        vector, search, wait = trail[edges[i] : edges[i + 1]], search_from(scale), scale
        going = 0.0 < level < math.inf
        while going:
            compensator, pending = _drained(vector, a * wait)
            compensator += visible * wait
            if not observed:
                piece.lengths[0] = a * wait
                count, offspring = _unseen_sums(piece, any_int(0), chances, d)
                compensator, pending = max(compensator - count, 0.0), pending + offspring
            integral, excitation = kernel_ahead(w, b, sums[first + i], wait)
            intensity = (rate if observed else background) + a * pending + excitation
            search, wait, going = closer(search, wait, compensator + integral, intensity, level)
        out[first + i] = wait if 0.0 < level < math.inf else level


@jit
def _evaluate(trail: Floats, edges: Ints, places: Ints, z: Complexes) -> tuple[Floats, Floats]:
    """Each vector's generating function as pairs, over z^k; and that k, its first that matters."""
    out, firsts = np.empty((len(places), 2 * len(z))), np.empty(len(places))
    x, y, re, im = z.real.copy(), z.imag.copy(), np.empty(len(z)), np.empty(len(z))
    for i, place in enumerate(places):
        p = trail[edges[place] : edges[place + 1]]
        if not is_plain(p):
            p = np.exp(p)
        low, high = 0, len(p) - 1
        while p[high] < 1e-9:
            high -= 1
        while p[low] < 1e-9:
            low += 1
        re[:], im[:], firsts[i] = 0.0, 0.0, low
        for k in range(high, low - 1, -1):
            chance = p[k]
            for j in range(len(z)):
                re[j], im[j] = re[j] * x[j] - im[j] * y[j] + chance, re[j] * y[j] + im[j] * x[j]
        for j in range(len(z)):
            out[i, 2 * j], out[i, 2 * j + 1] = re[j], im[j]
    return out, firsts


@jit
def _unseen_sums(pieces: Pieces, i: int, chances: Floats, d: Floats) -> tuple[float, float]:
    """The sums of d_m and of m d_m for a silence."""
    unseen(pieces, i, chances, d)
    count = offspring = 0.0
    for m in range(len(d)):
        count, offspring = count + d[m], offspring + m * d[m]
    return count, offspring


@jit
def _hidden(pieces: Pieces, chances: Floats) -> Floats:
    """The mean numbers of bursts still unseen in each silence, and of their offspring."""
    out, d = np.empty((2, len(pieces.edges) - 1)), np.empty(len(chances))
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = _unseen_sums(pieces, i, chances, d)
    return out


@jit
def mean_waits(
    first: int,
    trail: Floats,
    edges: Ints,
    sums: Floats,
    rates: Floats,
    law: Floats,
    w: Floats,
    b: Floats,
    step: float,
    grid: Floats,
    out: Floats,
) -> None:
    """The survival's integral by trapezoids in log u, as under Poisson immigration.

    There is one rate, or one for each moment. A moment whose rate is NaN is left out.
    """
    a, observed, background, size = law[DECAY], law[OBSERVED], law[BACKGROUND], law[SIZE]
    waits, kept, unit, lost = grid[0], grid[1], grid[2], grid[3:]
    exponent, stay = np.empty(len(waits)), np.empty(len(waits))
    first_order, second_order = step / math.expm1(step), step / math.expm1(2 * step)
    for i in range(first, first + len(edges) - 1):
        p, mu = trail[edges[i - first] : edges[i - first + 1]], rates[min(i, len(rates) - 1)]
        if math.isnan(mu):
            continue
        if not is_plain(p):
            p = np.exp(p)
        mean, square = _moments(p)
        intensity, bend = observed * mu + background + a * mean, a * (a * square + mu * size)
        for j in range(len(w)):
            intensity += w[j] * b[j] * sums[i, j]
            bend += w[j] * b[j] * sums[i, j] * b[j]
        needed = int(math.log(waits[0] * max(intensity, math.sqrt(bend)) / FLAT) / step)
        count = min((needed + 9) & ~7, len(waits))
        for node in range(count):
            exponent[node], stay[node] = background * waits[node] + mu * unit[node], 0.0
        for j in range(len(w)):
            excited = sums[i, j]
            for node in range(count):
                exponent[node] += excited * lost[j, node]
        # Horner's rule, four entries at a time, from the last that can be felt.
        top = len(p) - 1
        while top > 0 and p[top] < 1e-20:
            top -= 1
        for k in range(top & ~3, -1, -4):
            c0, c1, c2, c3 = _entry(p, k), _entry(p, k + 1), _entry(p, k + 2), _entry(p, k + 3)
            for node in range(count):
                z = kept[node]
                stay[node] = (((stay[node] * z + c3) * z + c2) * z + c1) * z + c0
        for node in range(count):
            stay[node] *= decay(exponent[node])
        last = waits[count - 1]
        below = last * (first_order - second_order * intensity * last)
        out[i] = step * dot(stay[:count], waits) + below


@jit_inlined
def _entry(p: Floats, k: int) -> float:
    """Any entry of a vector, kept far enough from 0 that its products are normal floats."""
    return (p[k] if k < len(p) else 0.0) + 1e-150
