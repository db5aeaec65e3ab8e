"""The mean count within a horizon under renewal immigration, from any age of the last immigrant.

Let R(x) be an event and its descendants within x, and F the law of the gaps. All that follows from
an immigrant within x, itself included, solves the renewal equation

    V(x) = R(x) + integral_0^x V(x - s) dF(s).

From an age a, the count within H is that integral at x = H, with F replaced by the law of the wait
that is left. V is taken as piecewise linear on a mesh that is finer towards 0, and Richardson's
extrapolation from two meshes cancels the leading error.
"""

import math

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import Law, hazard, hazards, power_of, residual_lives, rise
from streamhawkes._numeric.response import Response
from streamhawkes._numeric.vector import decay

_GAUSS = 0.5 - math.sqrt(3) / 6


class Counts:
    """V for one law, kernel and horizon."""

    def __init__(self, law: Law, response: Response, horizon: float) -> None:
        self._law = law
        fastest = max(float(response.rates.max(initial=0)), 1 / law.scale, 1 / horizon)
        # Each coarse step is at most a third of its position, and a share of the horizon that
        # resolves the ripple in V which a regular law leaves.
        even = horizon / (48 * min(math.sqrt(law.sharpness), 4))
        growth = 0.3 / min(math.sqrt(law.sharpness), 4)
        mesh = [horizon]
        while mesh[-1] > 1e-6 / fastest:
            mesh.append(mesh[-1] - min(even, mesh[-1] * growth / (1 + growth)))
        coarse = np.r_[0.0, mesh[::-1]]
        self._mesh = np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)
        # A sharp law has all its mass between two points of the mesh, so its quantiles cut too.
        levels = np.r_[np.geomspace(1e-7, 0.1, 10), np.geomspace(0.2, 20, 14)]
        self._bulk = residual_lives(law, np.zeros(24), levels) if law.sharpness > 4 else np.empty(0)
        cuts = np.union1d(self._mesh, self._bulk)
        with np.errstate(over="ignore", invalid="ignore"):
            self._values = [
                _solve(law, x, cuts, response.of_event(x)) for x in (coarse, self._mesh)
            ]

    def at(self, ages: Floats) -> Floats:
        """The count from each age."""
        return _from_ages(self._law, self._mesh, self._bulk, self._values[0], self._values[1], ages)


@jit
def _cell_means(law: Law, age: float, mesh: Floats, cuts: Floats, out: Floats) -> float:
    """The mean over each cell of the mesh of F(x - y), where x is the mesh's last point.

    F is the law of the wait from the age. The cells are cut at x - `cuts` too, which follows F's
    own steep start, and each piece takes Gauss's two-point rule. Returns F(x).
    """
    cells, x = len(mesh) - 1, mesh[-1]
    room = 2 * (cells + len(cuts))
    points, widths, owners = np.empty(room), np.empty(room), np.empty(room, np.int64)
    count, cut, low = 0, 1, 0.0
    for cell in range(cells - 1, -1, -1):
        out[cell], end = 0.0, x - mesh[cell]
        while low < end:
            high = end
            if cut < len(cuts) and cuts[cut] <= end:
                high, cut = cuts[cut], cut + 1
            for share in (_GAUSS, 1 - _GAUSS):
                points[count] = low + share * (high - low)
                widths[count], owners[count] = (high - low) / 2, cell
                count += 1
            low = high
    totals, spans = np.empty(count), np.zeros(cells)
    hazards(law, age + points[:count], totals, np.empty(count))
    base, power = hazard(law, age)[0], power_of(law)
    for k in range(count):
        totals[k] = 1.0 - decay(rise(power, age, points[k], base, totals[k]))
    for k in range(count):
        out[owners[k]] += widths[k] * totals[k]
        spans[owners[k]] += widths[k]
    whole = -math.expm1(-rise(power, age, x, base, hazard(law, age + x)[0]))
    for cell in range(cells):
        # A cell that is too small to tell from x has no pieces.
        out[cell] = out[cell] / spans[cell] if spans[cell] > 0 else whole
    return whole


@jit
def _solve(law: Law, mesh: Floats, cuts: Floats, families: Floats) -> Floats:
    """By parts, the integral is V(0) F(x) plus each cell's rise in V times its mean of F(x - y)."""
    values, means = np.ones(len(mesh)), np.empty(len(mesh))
    for n in range(1, len(mesh)):
        total = families[n] + _cell_means(law, 0.0, mesh[: n + 1], cuts, means)
        for cell in range(n - 1):
            total += (values[cell + 1] - values[cell]) * means[cell]
        values[n] = values[n - 1] + (total - values[n - 1]) / (1.0 - means[n - 1])
    return values


@jit
def _from_ages(
    law: Law, mesh: Floats, bulk: Floats, coarse: Floats, fine: Floats, ages: Floats
) -> Floats:
    out, means = np.empty(len(ages)), np.empty(len(mesh))
    for i in range(len(ages)):
        ahead = bulk[bulk > ages[i]] - ages[i]
        cuts = np.sort(np.concatenate((mesh, ahead))) if len(ahead) else mesh
        out[i] = _cell_means(law, ages[i], mesh, cuts, means)
        for cell in range(len(mesh) - 1):
            rough = (coarse[cell // 2 + 1] - coarse[cell // 2]) / 2
            out[i] += (4 * (fine[cell + 1] - fine[cell]) - rough) / 3 * means[cell]
    return out
