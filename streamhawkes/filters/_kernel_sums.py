"""The kernel's part of every filter: the sums A_j = sum_k exp(-b_j (t - t_k)) over past events.

The kernel is sum_j w_j b_j exp(-b_j u), with weights w and decays b, so these sums are all that it
needs of the past. Fits need no state, and take its exact effect on a whole window instead.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.branching import Channels
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.quantiles import Rung
from streamhawkes._numeric.response import Response
from streamhawkes._numeric.splines import Basis
from streamhawkes._numeric.vector import BLOCK, decay_all, kept_and_lost
from streamhawkes.events import Window
from streamhawkes.filters._counting import Clusters, Memo, impact_law
from streamhawkes.filters._updates import checked_marks
from streamhawkes.model import Histogram, Impact, Model, Spline, basis_of, exponentials

TIME, EVENTS, INTENSITY, SUMS = range(4)
"""A stream's row: its last event's time, its count, the intensity before that event, the sums."""

any_int, any_bool = cast(type[int], np.int64), cast(type[bool], np.bool_)
"""For a constant argument. numba would compile the callee once more for the bare value."""


class Excited(NamedTuple):
    """The kernel's effect on some events.

    Attributes:
        excitation: its part of the intensity just before each event.
        integral: its part of the compensator over each gap.
        sums: the sums just after each event, one row an event.
    """

    excitation: Floats
    integral: Floats
    sums: Floats


class Exponentials:
    """A kernel's weights and decays, and what all the states that follow it share."""

    def __init__(self, w: Floats, b: Floats, impact: Impact | None = None) -> None:
        self.w, self.b, self.impact, self._memo = w, b, impact, Memo()

    @cached_property
    def response(self) -> Response:
        """The mean counts that it breeds."""
        return Response(self.w, self.b)

    def excite(self, gaps: Floats, sizes: Floats, slots: Ints, rows: Floats) -> Excited:
        """Carry the sums in the rows of mixed streams over events, in place.

        Each event adds its size, or 1 if `sizes` is empty.
        """
        return Excited(*_excite(gaps, sizes, self.w, self.b, slots, rows))

    def pack(self, *others: float) -> Floats:
        """The weights, the decays and a family's own numbers as one array, for `unpacked`."""
        return np.concatenate([self.w, self.b, others])

    def breeding(self, horizon: float) -> Floats:
        """The mean number of events within the horizon that a unit of each sum breeds."""
        return self._memo.of(horizon, self.response.of_sums)

    def clusters(self, horizon: float, rung: Rung, *needs: float) -> Clusters:
        """Its clusters, on a mesh that meets the immigration's needs."""
        return Clusters(self.w, self.b, impact_law(self.impact), horizon, rung, *needs)


@lru_cache(maxsize=64)
def kernel_of(model: Model) -> Exponentials:
    """The exponentials of a model's kernel. With types, they are those of all types together."""
    w, b = exponentials(model)
    if model.types:
        channels = Channels(w, b)
        return Exponentials(channels.weights.sum(axis=0), channels.decays)
    return Exponentials(w, b, model.impact)


@jit
def products(matrices: Floats, which: Ints, vectors: Floats) -> Floats:
    """Each row's matrix times its vector, with 0 x inf = 0. BLAS would round by batch size."""
    out = np.zeros((len(which), matrices.shape[1]))
    for n, e in enumerate(which):
        for i in range(matrices.shape[1]):
            for c in range(matrices.shape[2]):
                if vectors[n, c] != 0.0:
                    out[n, i] += matrices[e, i, c] * vectors[n, c]
    return out


@jit_inlined
def unpacked(packed: Floats, row: Floats) -> tuple[Floats, Floats, Floats]:
    """The three parts of what `pack` gave, for the kernel whose sums are in this row."""
    order = len(row) - SUMS
    return packed[:order], packed[order : 2 * order], packed[2 * order :]


@jit_inlined
def sums_of(row: Floats) -> Floats:
    """A row's sums, as those of one moment."""
    return row[SUMS:].reshape(1, len(row) - SUMS)


@jit_inlined
def bred(breeding: Floats, sums: Floats) -> float:
    """The mean count that these sums breed, with 0 x inf = 0."""
    count = 0.0
    for j in range(len(sums)):
        if sums[j] != 0.0:
            count += breeding[j] * sums[j]
    return count


@jit
def with_bred(counts: Floats, breeding: Floats, sums: Floats) -> Floats:
    """Each count, plus what its row of sums breeds."""
    out = np.empty(len(counts))
    for n in range(len(counts)):
        out[n] = counts[n] + bred(breeding, sums[n])
    return out


@jit_inlined
def excite_one(
    gap: float, size: float, w: Floats, b: Floats, sums: Floats, first: int
) -> tuple[float, float]:
    """B_j = exp(-b_j D) A_j, then A_j = size + B_j, for the sums that begin at an entry.

    Returns the excitation sum_j w_j b_j B_j, and its integral sum_j w_j A_j (1 - exp(-b_j D)) with
    the A_j of the event before (Crowley's equations 8 and 11 print those of the event itself).
    """
    excitation = integral = 0.0
    for j in range(len(w)):
        kept, lost = kept_and_lost(b[j] * gap)
        integral += w[j] * sums[first + j] * lost
        before = kept * sums[first + j]
        excitation += w[j] * b[j] * before
        sums[first + j] = size + before
    return excitation, integral


@jit
def _excite(
    gaps: Floats, sizes: Floats, w: Floats, b: Floats, slots: Ints, rows: Floats
) -> tuple[Floats, Floats, Floats]:
    out, history = np.empty((2, len(gaps))), np.empty((len(gaps), len(w)))
    flat = rows.reshape(rows.size)
    for i in range(len(gaps)):
        size, first = sizes[i] if len(sizes) else 1.0, slots[i] * rows.shape[1] + SUMS
        out[0, i], out[1, i] = excite_one(gaps[i], size, w, b, flat, first)
        for j in range(len(w)):
            history[i, j] = flat[first + j]
    return out[0], out[1], history


@jit_inlined
def note_one(time: float, intensity: float, row: Floats) -> None:
    """Count an event in its stream's row."""
    row[TIME], row[INTENSITY] = time, intensity
    row[EVENTS] += 1.0


@jit
def note(slots: Ints, clock: Floats, intensity: Floats, rows: Floats) -> None:
    """`note_one` for the events of mixed streams."""
    for i in range(len(slots)):
        note_one(clock[i], intensity[i], rows[slots[i]])


def sizes_of(model: Model, window: Window) -> Floats:
    """The factor on each event's offspring."""
    marks = checked_marks(model, window.marks, len(window.times))
    if model.impact is None or marks is None:
        return np.ones(len(window.times))
    return model.impact(marks)


def excitation_of(model: Model, window: Window) -> tuple[Floats, float]:
    """The excitation just before each scored event, and its integral over the window."""
    sizes, kernel = sizes_of(model, window), model.kernel
    if isinstance(kernel, Histogram | Spline):
        heights, areas = spline_features(basis_of(kernel), window, sizes)
        return heights @ kernel.weights, float(areas @ kernel.weights)
    exponentials = kernel_of(model)
    return exponential_excitation(exponentials.w, exponentials.b, window, sizes)


def exponential_excitation(
    w: Floats, b: Floats, window: Window, sizes: Floats
) -> tuple[Floats, float]:
    """`excitation_of` for a sum of exponentials."""
    excitation = np.zeros(len(window.times))
    beyond = _exponentials(window.gaps, sizes, w, b, window.tail, excitation)
    return excitation[window.history :], float(w.sum() * sizes.sum() - beyond)


def spline_features(basis: Basis, window: Window, sizes: Floats) -> tuple[Floats, Floats]:
    """Each B-spline's excitation at each scored event, and its integral over the window."""
    heights = _banded(window.times, sizes, basis.edges, basis.pieces, window.scored)
    recent = window.times > window.end - basis.edges[-1]
    areas = sizes[recent] @ basis.integrals(window.end - window.times[recent])
    return np.maximum(heights, 0), areas + sizes[~recent].sum()


def spline_integrals(kernel: Histogram | Spline, window: Window, sizes: Floats) -> Floats:
    """The integral of the excitation over the gap before each event."""
    basis, times = basis_of(kernel), window.times
    pieces = (basis.integral_pieces @ kernel.weights)[..., None]
    recent = _banded(times, sizes, basis.edges, pieces, times)[:, 0]
    finished = np.r_[0, np.cumsum(sizes)][_finished(times, basis.edges[-1])]
    return np.asarray(np.diff([recent, finished], prepend=0).T @ [1.0, kernel.branching_ratio])


@jit
def _exponentials(
    gaps: Floats, sizes: Floats, w: Floats, b: Floats, tail: float, out: Floats
) -> float:
    """Add the excitation to `out`, and return the offspring that are due after the tail."""
    kept, sums = np.empty(BLOCK), np.zeros(len(w))
    for first in range(0, len(gaps), BLOCK):
        block, size, excitation = gaps[first : first + BLOCK], sizes[first:], out[first:]
        for j in range(len(w)):
            decay_all(b[j], block, kept)
            value, jump = sums[j], w[j] * b[j]
            for i in range(len(block)):
                excitation[i] += jump * (kept[i] * value)
                value = kept[i] * value + size[i]
            sums[j] = value
    beyond = 0.0
    for j in range(len(w)):
        beyond += w[j] * sums[j] * math.exp(-b[j] * tail)
    return beyond


@jit
def _finished(times: Floats, support: float) -> Ints:
    """For each event, how many earlier ones are beyond the kernel's support."""
    out, count = np.empty(len(times), np.int64), 0
    for i in range(len(times)):
        while times[i] - times[count] >= support:
            count += 1
        out[i] = count
    return out


@jit
def _banded(times: Floats, sizes: Floats, edges: Floats, pieces: Floats, targets: Floats) -> Floats:
    """For each of the last events, piecewise polynomials summed over the lags within the edges."""
    out, powers = np.zeros((len(targets), pieces.shape[2])), np.empty(pieces.shape[1])
    for row in range(len(targets)):
        k = len(times) - len(targets) + row - 1
        for cell in range(len(edges) - 1):
            powers[:] = 0.0
            per_width = 1.0 / (edges[cell + 1] - edges[cell])
            while k >= 0 and targets[row] - times[k] < edges[cell + 1]:
                x, term = (targets[row] - times[k] - edges[cell]) * per_width, sizes[k]
                for p in range(len(powers)):
                    powers[p] += term
                    term *= x
                k -= 1
            for p in range(len(powers) if powers[0] else 0):
                for m in range(pieces.shape[2]):
                    out[row, m] += powers[p] * pieces[cell, p, m]
    return out
