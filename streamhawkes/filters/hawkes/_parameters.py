"""Many sets of Hawkes parameters side by side, and the mean and law of the count under each."""

import math
from functools import cached_property
from threading import get_ident

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.clusters import solve_sets
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.quantiles import Generating, Rung
from streamhawkes.filters._counting import Memo, impact_law
from streamhawkes.model import Impact

_MOST_BYTES = 48 << 20
"""Of the solved sets that are kept for one horizon and rung."""


class Structure:
    """What does not differ between sets: each channel's type, and the impact of marks.

    It keeps the sets that were last solved, as a learner's key goes on with one over many batches.
    """

    def __init__(self, sources: Ints, impact: Impact | None = None) -> None:
        self.sources, self.impact, self.solved = sources, impact, Memo()
        self._of_types: dict[int, Structure] = {}

    def of_type(self, code: int) -> "Structure":
        """A like one, which keeps the sets that have only this type's immigrants."""
        return self._of_types.setdefault(code, Structure(self.sources, self.impact))


class _Solved:
    """Alpha and the betas at one rung, in the rows that `places` has for the sets' bytes."""

    def __init__(self) -> None:
        self.places: dict[bytes, int] = {}
        self.tables = np.empty((0, 0, 0))


class Parameters:
    """Sets of rates mu[e, type], weights w[e, type, channel] and decays b[e, channel].

    A horizon is one number for all the sets. A caller that has one for each set puts them in
    `horizons`, and passes any array as the horizon.
    """

    horizons: Floats

    def __init__(self, mu: Floats, w: Floats, b: Floats, structure: Structure) -> None:
        self.mu, self.w, self.b, self.sources = mu, w, b, structure.sources
        self._structure, self._memo = structure, Memo()

    @cached_property
    def pooled(self) -> tuple[Floats, Floats, Floats]:
        """Until the next event, all types act as one with this rate, weights and decays."""
        if self.mu.shape[1] == 1:
            return self.mu.flatten(), self.w[:, 0].copy(), self.b
        return self.mu.sum(axis=1), self.w.sum(axis=1), self.b

    @cached_property
    def by_type(self) -> list["Parameters"]:
        """For each type, the same sets with only its immigrants."""
        if (types := self.mu.shape[1]) == 1:
            return [self]
        each = [
            Parameters(self.mu * only, self.w, self.b, self._structure.of_type(code))
            for code, only in enumerate(np.eye(types))
        ]
        for sets in each if hasattr(self, "horizons") else ():
            sets.horizons = self.horizons
        return each

    def scaled(self, which: Ints, factors: Floats) -> "Parameters":
        """These sets, each with a factor on each of its rates."""
        return Parameters(self.mu[which] * factors, self.w[which], self.b[which], self._structure)

    def counts(self, horizon: float) -> Floats:
        """Each type's mean count within the horizon: from the rates, then a unit of each sum."""

        def make() -> Floats:
            return _responses(self.mu, self.w, self.b, self.sources, self._each(horizon))

        return self._memo.get("each set's" if isinstance(horizon, np.ndarray) else horizon, make)

    def generating(self, horizon: float, rung: Rung, which: Ints, sums: Floats) -> Generating:
        """The law of the count of all types. A set is solved when a moment first needs it."""
        label = "each set's" if isinstance(horizon, np.ndarray) else horizon
        names = self._memo.get((label, "names"), lambda: self._names(horizon))
        # The threads of a run share a frozen model, so each keeps its own.
        known = self._structure.solved.get((label, rung.period, get_ident()), _Solved)
        sets = np.flatnonzero(np.bincount(which)).tolist() if len(names) > 1 else [0]
        new = {names[e]: e for e in sets if names[e] not in known.places}
        if len(known.places) + len(new) > len(known.tables):
            shape = 1 + len(self.sources), len(rung.logs)
            room = max(min(3 * len(names), _MOST_BYTES // (8 * math.prod(shape))), len(sets))
            known.places, known.tables = {}, np.empty((room, *shape))
            new = {names[e]: e for e in sets}
        if new:
            unsolved, first = list(new.values()), len(known.places)
            law = self.mu[unsolved], self.w[unsolved], self.b[unsolved], self.sources
            sizes, horizons = impact_law(self._structure.impact), self._each(horizon)[unsolved]
            tables = solve_sets(*law, sizes, horizons, rung.logs, rung.growth)
            known.tables[first : first + len(new)] = tables
            known.places.update(zip(new, range(first, first + len(new)), strict=True))
        places = np.empty(len(names), np.int64)
        places[sets] = [known.places[names[e]] for e in sets]
        return Generating(known.tables, places[which], sums)

    def _names(self, horizon: float) -> list[bytes]:
        rows = np.c_[self.mu, self.w.reshape(len(self.w), -1), self.b, self._each(horizon)]
        return list(np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist())

    def _each(self, horizon: float) -> Floats:
        if isinstance(horizon, np.ndarray):
            return self.horizons
        return np.full(len(self.b), float(horizon))


@jit
def _responses(mu: Floats, w: Floats, b: Floats, sources: Ints, horizons: Floats) -> Floats:
    d, channels = w.shape[1:]
    out, size = np.empty((len(mu), d, 1 + channels)), 1 + channels + d
    system, result, scratch = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for e, horizon in enumerate(horizons):
        if d == 1 and 0 < channels <= 2:
            last = channels - 1
            pairs = w[e, 0, 0], b[e, 0], w[e, 0, last] * last, b[e, last] * last
            per_rate, first, second = _of_two(*pairs, horizon)
            out[e, 0, 0] = mu[e, 0] * per_rate if mu[e, 0] > 0 else 0.0
            out[e, 0, channels], out[e, 0, 1] = second, first
            continue
        # The variables are 1, the sums a and the counts N, with a' = m - b a and N' = m.
        system[:] = 0.0
        for i in range(d):
            system[1 + channels + i, 0] = mu[e, i] * horizon
            for c in range(channels):
                system[1 + channels + i, 1 + c] = w[e, i, c] * b[e, c] * horizon
        for c in range(channels):
            for k in range(1 + channels):
                system[1 + c, k] = system[1 + channels + sources[c], k]
            system[1 + c, 1 + c] -= b[e, c] * horizon
        _exp_minus_identity(system, 1 + channels, result, scratch)
        for i in range(d):
            for k in range(1 + channels):
                count = result[1 + channels + i, k]
                out[e, i, k] = math.inf if math.isnan(count) else count
    return out


@jit
def _of_two(
    w1: float, b1: float, w2: float, b2: float, horizon: float
) -> tuple[float, float, float]:
    """For two exponentials, diag(b) - v v' with v = sqrt(w b) has its modes in closed form."""
    v1, v2 = math.sqrt(w1 * b1), math.sqrt(w2 * b2)
    left, right, across = b1 - v1 * v1, b2 - v2 * v2, -v1 * v2
    tangent = 0.0
    if across != 0:
        half = (right - left) / (2 * across)
        tangent = math.copysign(1.0, half) / (abs(half) + math.sqrt(1 + half * half))
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine, per_rate, first, second = tangent * cosine, horizon, 0.0, 0.0
    modes = (left - tangent * across, cosine, -sine), (right + tangent * across, sine, cosine)
    for rate, x, y in modes:
        z, height = max(rate * horizon, -700.0), (v1 * x + v2 * y) * horizon
        if height != 0:
            once = -math.expm1(-z) / z if z != 0 else 1.0
            twice = (1 - once) / z if abs(z) > 1e-3 else 1 / 2 - z * (1 / 6 - z / 24)
            per_rate += height * height * twice
            first, second = first + v1 * x * height * once, second + v2 * y * height * once
    return per_rate, first, second


@jit
def _exp_minus_identity(matrix: Floats, width: int, result: Floats, scratch: Floats) -> None:
    """exp(matrix) - I by scaling and squaring, where only the first columns are not 0.

    Squaring exp(matrix) itself, as scipy does, rounds a slow decay away beside a fast one.
    """
    top = 0.0
    for i in range(len(matrix)):
        for j in range(width):
            top = max(top, abs(matrix[i, j]))
    halvings = max(0, math.frexp(top * width)[1] + 4)
    share = math.ldexp(1.0, -halvings)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j], result[i, j] = matrix[i, j] * share, 0.0
    for step in range(-8, halvings):
        # Horner's rule for the series, R = (M + M R) / k, and then R = 2 R + R R.
        left = matrix if step < 0 else result
        lead, factor = (1.0, -1.0 / step) if step < 0 else (2.0, 1.0)
        for i in range(len(matrix)):
            for j in range(width):
                scratch[i, j] = lead * left[i, j]
            for k in range(width):
                entry = left[i, k]
                for j in range(width):
                    scratch[i, j] += entry * result[k, j]
        for i in range(len(matrix)):
            for j in range(width):
                result[i, j] = scratch[i, j] * factor
