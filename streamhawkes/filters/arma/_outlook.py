"""Forecasts under shot-noise immigration.

No pending offspring comes within u with probability G(exp(-a u)), where G is the generating
function of the vector.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.fourier import Complexes
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.quantiles import Generating, Rung, pairs
from streamhawkes._numeric.response import Response, mean_decay
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.vector import decay, dot, kept_and_lost
from streamhawkes.filters._counting import Clusters, Memo
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.arma._bursts import MAX_PENDING, Bursts, Pieces
from streamhawkes.filters.arma._recursions import unseen
from streamhawkes.filters.arma._run import Run, exposure, visible_share
from streamhawkes.filters.hawkes import FLAT, REACH

DEPTH = 69.0
"""A state trims the entries below exp(-DEPTH), about 1e-30, from the top of its vector."""


class ArmaTables:
    def __init__(self, bursts: Bursts, steps: Steps, kernel: Exponentials, scale: float) -> None:
        self.bursts, self.steps, self.kernel, self.scale = bursts, steps, kernel, scale
        self.chances = bursts.sizes(DEPTH).chances
        # Hidden immigrants make the hazard rise, and the trapezoid rule then needs a finer step.
        self.step = 0.4 if bursts.observed else 0.25
        self._memo = Memo()

    def law(self, horizon: float, rung: Rung) -> tuple[Clusters, Complexes, Floats, Complexes]:
        """The clusters, and what they give the count's generating function.

        That is the exponent of a unit rate on the mesh, the background's exponent, and the factor
        of one pending offspring.
        """

        def solve() -> tuple[Clusters, Complexes, Floats, Complexes]:
            a, size, shape = self.bursts.decay, self.bursts.size, self.bursts.shape
            clusters = self.kernel.clusters(horizon, rung, a * (1 + size), 1 + math.sqrt(size) / 4)
            own = clusters.values
            pending = a * clusters.integral(own, a)
            logs = (
                size * pending if shape == math.inf else -shape * np.log(1 - size / shape * pending)
            )
            shot = np.expm1(logs) + self.bursts.observed * own * np.exp(logs)
            background = pairs(self.bursts.background * clusters.integral(own)[-1])
            return clusters, clusters.integral(shot), background, 1 + pending[-1]

        return self._memo.get((horizon, rung.period), solve)

    def reach(self, rates: Floats) -> Floats:
        """The waits beyond which the survival is negligible, at these constant rates."""
        bursts, m = self.bursts, np.arange(1, len(self.chances))
        late = 0.0 if bursts.observed else float((self.chances[1:] / m).sum()) / bursts.decay
        with np.errstate(divide="ignore"):
            return (REACH + rates * late) / (bursts.background + rates * visible_share(bursts))

    @cached_property
    def grid(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Falling waits u; exp(-a u); the compensator of a unit rate; w_j (1 - exp(-b_j u))."""
        w, b, bursts, rates = self.kernel.w, self.kernel.b, self.bursts, self.steps.rates
        reach = self.reach(rates)
        longest = reach[np.isfinite(reach)].max()
        outside = bursts.background + (1 + bursts.size) * rates.max()
        fastest = outside + 2 * MAX_PENDING * bursts.decay + 2.0**53 * (w @ b) + b.sum()
        steps = math.ceil((math.log(longest) - math.log(FLAT / fastest)) / self.step) + 8
        unit = waits = np.exp(math.log(longest) - self.step * np.arange(steps))
        if not bursts.observed:
            drains = bursts.decay * np.arange(1, len(self.chances))
            unit = np.array([u * (self.chances[1:] @ _lag(drains * u)) for u in waits])
        lost = -np.expm1(-np.outer(b, waits)) * w[:, None]
        return waits, np.exp(-bursts.decay * waits), unit, lost


class ArmaOutlook(Outlook):
    """The future from moments at the given times, which have the last vectors of a run."""

    def __init__(self, tables: ArmaTables, sums: Floats, times: Floats, run: Run) -> None:
        super().__init__(tables.kernel, sums, tables.scale)
        self._tables, self._times, self._run = tables, times, run
        self._bursts, self._rate = tables.bursts, run.rate

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        bursts, times, a = self._bursts, self._times[moments], self._bursts.decay
        compensator, pending = np.empty((2, len(waits)))
        for rows, places in self._vectors(moments):
            with np.errstate(over="ignore"):
                drained = _drain(self._run.trail, self._run.edges, places, a * waits[rows])
            compensator[rows], pending[rows] = drained
        compensator += exposure(bursts, self._rate, times, waits)
        if bursts.observed:
            return compensator, self._rate.before(times + waits) + a * pending
        # After so long the hidden bursts are as they will be for ever, but for a periodic phase.
        settled = np.maximum(self._rate.edges[-1] - times, 0) + 800 / a
        spans = np.where(np.isinf(waits), settled, waits)
        pieces = Pieces.of(self._rate, times + spans, spans, a)
        count, offspring = _hidden(pieces, self._tables.chances)
        return np.maximum(compensator - count, 0), bursts.background + a * (pending + offspring)

    def outside_count(self, horizon: float) -> Floats:
        bursts, response = self._bursts, self.kernel.response
        pulse = partial(_of_pulse, response, bursts.decay)

        def of_rate(spans: ArrayLike) -> Floats:
            direct = response.of_rate(spans)
            with np.errstate(invalid="ignore", over="ignore"):
                delayed = bursts.size * np.maximum(direct - pulse(spans) / bursts.decay, 0)
                return np.where(np.isinf(direct), direct, bursts.observed * direct + delayed)

        pending, each = self._pending, float(pulse(horizon))
        count = pending * each if each < math.inf else np.where(pending > 0, each, 0.0)
        if bursts.background:
            count = count + bursts.background * response.of_rate(horizon)
        return count + self._rate.convolve(self._times, horizon, of_rate)

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        clusters, of_rate, background, each = self._tables.law(horizon, rung)
        exponent = clusters.from_rate(self._rate, self._times[moments], of_rate) + background
        factor, shifts = np.empty((len(moments), len(rung.logs))), np.empty((len(moments), 1))
        for rows, places in self._vectors(moments):
            factor[rows], shifts[rows, 0] = _evaluate(
                self._run.trail, self._run.edges, places, each
            )
        if shifts.any():
            exponent = exponent + shifts * pairs(np.log(each))
        return clusters.generating(self.sums[moments], exponent, factor)

    def parts(self) -> dict[str, Floats]:
        bursts, moments = self._bursts, np.arange(len(self))
        return {
            "immigrant": bursts.observed * self._rate.before(self._times) + bursts.background,
            "burst": bursts.decay * self._pending,
            "self_excited": self.inside(moments, np.zeros(len(self)))[1],
        }

    def expected_wait(self) -> Floats:
        tables, bursts, run = self._tables, self._bursts, self._run
        if len(self._rate.rates) == 1:
            rates, until = np.full(len(self), self._rate.rates[0]), np.full(len(self), 1e300)
        else:
            rates, until = self._rate.after(self._times), self._rate.until_change(self._times)
        steady, waits = tables.reach(rates) <= np.minimum(until, 1e300), np.empty(len(self))
        moments = np.flatnonzero(steady)
        law = bursts.decay, bursts.size, float(bursts.observed), bursts.background
        for rows, places in self._vectors(moments):
            at = moments[rows]
            waits[at] = _mean_waits(
                run.trail, run.edges, places, rates[at], self.sums[at], law,
                self.kernel.w, self.kernel.b, tables.step, *tables.grid,
            )  # fmt: skip
        if not steady.all():
            waits[~steady] = self._integrate_survival(np.flatnonzero(~steady))
        return waits

    @cached_property
    def _pending(self) -> Floats:
        """The mean of K at each moment."""
        means = np.empty(len(self))
        for rows, places in self._vectors(np.arange(len(self))):
            means[rows] = _drain(self._run.trail, self._run.edges, places, np.zeros(len(rows)))[1]
        return means

    def _vectors(self, moments: Ints) -> Iterator[tuple[Ints, Ints]]:
        """For each stretch of the run: which of these moments it has, and their places in it."""
        places = moments + (len(self._run) + 1 - len(self))
        for first, last in self._run.stretches():
            rows = np.flatnonzero((places >= first) & (places <= last))
            if len(rows):
                yield rows, places[rows]


def _lag(z: Floats) -> Floats:
    """1 - (1 - exp(-z)) / z."""
    return np.where(z < 1e-4, z * (1 / 2 - z / 6), 1 - mean_decay(z))


def _of_pulse(response: Response, a: float, horizons: ArrayLike) -> Floats:
    """The count within each horizon from one pending offspring, with its descendants.

    A mode of the response with rate r adds a h^2 times the second divided difference of exp(-z)
    at 0, a h and r h, which holds where two of them meet.
    """
    h = np.asarray(horizons, dtype=float)[..., None]
    low, middle, high = np.sort(np.broadcast_arrays(0.0, a * h, response.rates * h), axis=0)
    near, far = middle - low, high - low
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        exact = (mean_decay(near) - np.exp(-near) * mean_decay(far - near)) / far
        series = 1 / 2 - (near + far) / 6 + (near * near + near * far + far * far) / 24
        modes = a * h * (h * np.exp(-low) * np.where(far < 1e-4, series, exact))
        bred = (response.heights * np.where(response.heights == 0, 0.0, modes)).sum(axis=-1)
    return np.asarray(bred - np.expm1(-a * h[..., 0]))


@jit
def _drain(trail: Floats, edges: Ints, places: Ints, spans: Floats) -> Floats:
    """Minus log G(exp(-x)) for each vector and span x, and the mean of K after that silence."""
    out = np.empty((2, len(spans)))
    for i in range(len(spans)):
        vector, x = trail[edges[places[i]] : edges[places[i] + 1]], min(spans[i], 1e300)
        kept, lost = kept_and_lost(x)
        plain, top = vector[0] > 0, 0.0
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
        out[0, i] = -math.log1p(-gone) if gone < 0.5 else -top - math.log(stay)
        out[1, i] = mean / stay
    return out


@jit
def _evaluate(trail: Floats, edges: Ints, places: Ints, z: Complexes) -> tuple[Floats, Floats]:
    """Each vector's generating function as pairs, over z^k; and that k, its first that matters."""
    out, firsts = np.empty((len(places), 2 * len(z))), np.empty(len(places))
    x, y, re, im = z.real.copy(), z.imag.copy(), np.empty(len(z)), np.empty(len(z))
    for i, place in enumerate(places):
        p = trail[edges[place] : edges[place + 1]]
        if p[0] <= 0:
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
def _hidden(pieces: Pieces, chances: Floats) -> Floats:
    """The sums of d_m and of m d_m for each silence."""
    out, d = np.zeros((2, len(pieces.edges) - 1)), np.empty(len(chances))
    for i in range(out.shape[1]):
        unseen(pieces, i, chances, d)
        for m in range(len(d)):
            out[0, i] += d[m]
            out[1, i] += m * d[m]
    return out


@jit
def _mean_waits(
    trail: Floats,
    edges: Ints,
    places: Ints,
    rates: Floats,
    sums: Floats,
    law: tuple[float, float, float, float],
    w: Floats,
    b: Floats,
    step: float,
    waits: Floats,
    kept: Floats,
    unit: Floats,
    lost: Floats,
) -> Floats:
    """The survival's integral by trapezoids in log u, as under Poisson immigration."""
    a, size, observed, background = law
    out, exponent, stay = np.empty(len(places)), np.empty(len(waits)), np.empty(len(waits))
    first_order, second_order = step / math.expm1(step), step / math.expm1(2 * step)
    for i in range(len(out)):
        p, mu = trail[edges[places[i]] : edges[places[i] + 1]], rates[i]
        if p[0] <= 0:
            p = np.exp(p)
        mean = square = 0.0
        for k in range(len(p)):
            mean, square = mean + k * p[k], square + k * k * p[k]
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
        for k in range(len(p) - 1, -1, -1):
            chance = p[k] + 1e-150
            for node in range(count):
                stay[node] = stay[node] * kept[node] + chance
        for node in range(count):
            stay[node] *= decay(exponent[node])
        last = waits[count - 1]
        below = last * (first_order - second_order * intensity * last)
        out[i] = step * dot(stay[:count], waits) + below
    return out
