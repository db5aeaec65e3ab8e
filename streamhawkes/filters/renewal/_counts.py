"""The count within a horizon, given the time since the last immigrant: its mean, and its law."""

import math
from typing import Any

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.fourier import Complexes
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.laws import (
    GAMMA,
    STENCIL,
    WEIBULL,
    Law,
    LogGrid,
    hazard,
    hazards,
    power_of,
    residual_lives,
    rise,
    stencil,
)
from streamhawkes._numeric.quantiles import pairs
from streamhawkes._numeric.response import Response
from streamhawkes._numeric.vector import decay, dot, log
from streamhawkes.filters._counting import Clusters

_CELLS = 400
_LEVELS = np.r_[np.geomspace(1e-7, 0.1, 10), np.geomspace(0.2, 20, 14)]
_GAUSS = 0.5 - math.sqrt(3) / 6
# The steps of the grids in log wait, for an exponential law. Each costs an error below 1e-6.
_MEANS_STEP, _WAITS_STEP = 0.05, 0.125


class Counts:
    """The mean count within a horizon, from any age of the last immigrant.

    Let R(x) be an event and its descendants within x, and F the law of the gaps. All that follows
    from an immigrant within x, itself included, is V(x) = R(x) + integral_0^x V(x - s) dF(s). From
    an age, the count within H is that integral at x = H, with F replaced by the law of the wait
    that is left. V is taken as piecewise linear on a mesh that is finer towards 0, and Richardson's
    extrapolation from two meshes cancels the leading error.

    A learner needs this anew for each block of events. So F is taken on grids in log wait, which
    have far fewer points than the cells, unless the law is too sharp for those.
    """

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
        self._bulk = _bulk(law)
        with np.errstate(over="ignore", invalid="ignore"):
            families = response.of_event(self._mesh)
            coarse, fine = (
                _solve(means, families[::every].copy())
                for every, means in zip((2, 1), self._means_from_0(), strict=True)
            )
            # Each cell's rise in V, extrapolated.
            self._rises = (4 * np.diff(fine) - np.repeat(np.diff(coarse), 2) / 2) / 3
        if not len(self._bulk):
            grid = LogGrid(1e-8 * horizon, horizon, _WAITS_STEP / law.sharpness)
            self._waits, self._weights = grid.nodes, np.zeros(len(grid.nodes))
            _gather(self._mesh, self._rises, grid.origin, grid.step, self._weights)

    def at(self, ages: Floats) -> Floats:
        ages = np.ascontiguousarray(ages)  # Any other kind would be compiled in front of an event.
        if len(self._bulk):
            return _from_ages(self._law, self._mesh, self._bulk, self._rises, ages)
        return _on_waits(self._law, self._waits, self._weights, ages)

    def _means_from_0(self) -> list[Floats]:
        """For the coarse mesh and the fine: row n has the cells' means up to x_n, then F(x_n)."""
        law, meshes = self._law, (self._mesh[::2].copy(), self._mesh)
        if len(self._bulk):
            cuts = np.union1d(self._mesh, self._bulk)
            return [_means_by_cuts(law, mesh, cuts) for mesh in meshes]
        grid = LogGrid(1e-4 * self._mesh[1], self._mesh[-1], _MEANS_STEP / law.sharpness)
        table = _running_means(law, grid.nodes, grid.step)
        return [_means_by_table(law, mesh, grid.origin, grid.step, table) for mesh in meshes]


def _bulk(law: Law) -> Floats:
    """A sharp law has all its mass between two points of a mesh, so these quantiles cut too."""
    return residual_lives(law, np.zeros(24), _LEVELS) if law.sharpness > 4 else np.empty(0)


@jit
def _pieces(mesh: Floats, cuts: Floats) -> tuple[Floats, Floats, Ints]:
    """The points x - y of a rule for y in the mesh, which ends at x; their widths; their cells.

    The cells are cut at x - `cuts` too, which follows F's own steep start, and each piece takes
    Gauss's two-point rule.
    """
    cells, x = len(mesh) - 1, mesh[-1]
    room = 2 * (cells + len(cuts))
    points, widths, owners = np.empty(room), np.empty(room), np.empty(room, np.int64)
    count, cut, low = 0, 1, 0.0
    for cell in range(cells - 1, -1, -1):
        end = x - mesh[cell]
        while low < end:
            high = end
            if cut < len(cuts) and cuts[cut] <= end:
                high, cut = cuts[cut], cut + 1
            for share in (_GAUSS, 1 - _GAUSS):
                points[count] = low + share * (high - low)
                widths[count], owners[count] = (high - low) / 2, cell
                count += 1
            low = high
    return points[:count], widths[:count], owners[:count]


@jit
def _cell_means(
    law: Law, age: float, mesh: Floats, cuts: Floats, out: Floats, tilts: Floats
) -> float:
    """The mean over each cell of the mesh of F(x - y), where x is the mesh's last point.

    F is the law of the wait from the age. Returns F(x). Unless it is empty, `tilts` gains the
    integral of F times the distance of y from its cell's middle.
    """
    points, widths, owners = _pieces(mesh, cuts)
    cells, x, count = len(mesh) - 1, mesh[-1], len(points)
    out[:cells] = 0.0
    totals, spans = np.empty(count), np.zeros(cells)
    hazards(law, age + points, totals, np.empty(count))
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
    for k in range(count if len(tilts) else 0):
        cell = owners[k]
        distance = x - points[k] - (mesh[cell] + mesh[cell + 1]) / 2
        tilts[cell] += widths[k] * distance * (totals[k] - out[cell])
    return whole


@jit
def _means_by_cuts(law: Law, mesh: Floats, cuts: Floats) -> Floats:
    means = np.empty((len(mesh), len(mesh)))
    for n in range(1, len(mesh)):
        means[n, n] = _cell_means(law, 0.0, mesh[: n + 1], cuts, means[n], means[n, :0])
    return means


@jit
def _running_means(law: Law, nodes: Floats, step: float) -> Floats:
    """The mean of 1 - F up to each node of a log grid. That of F would lose a long gap's digits."""
    count = len(nodes)
    points, totals, table = np.empty(2 * count), np.empty(2 * count), np.empty(count)
    near, far = math.exp(-step * _GAUSS), math.exp(-step * (1 - _GAUSS))
    for g in range(count):
        points[2 * g], points[2 * g + 1] = far * nodes[g], near * nodes[g]
    hazards(law, points, totals, np.empty(2 * count))
    area = nodes[0] * math.exp(-step - totals[0])
    for g in range(count):
        for k in range(2 * g, 2 * g + 2):
            area += step / 2 * points[k] * math.exp(-totals[k])
        table[g] = area / nodes[g]
    return table


@jit
def _means_by_table(law: Law, mesh: Floats, origin: float, step: float, table: Floats) -> Floats:
    """Each cell's mean is a difference of integrals, which `_running_means` has tabulated."""
    means, areas = np.empty((len(mesh), len(mesh))), np.empty(len(mesh))
    for n in range(1, len(mesh)):
        x = mesh[n]
        for cell in range(n):
            areas[cell] = (log(x - mesh[cell]) - origin) * (1.0 / step)
        for cell in range(n):
            first, shares = stencil(areas[cell])
            mean = 0.0
            for node in range(STENCIL):
                mean += shares[node] * table[np.uint64(first + node)]
            areas[cell] = mean * (x - mesh[cell])
        areas[n], means[n, n] = 0.0, -math.expm1(-hazard(law, x)[0])
        for cell in range(n):
            width = mesh[cell + 1] - mesh[cell]
            # The difference over a very small cell would be mere rounding.
            mean = 1.0 - (areas[cell] - areas[cell + 1]) / width
            means[n, cell] = mean if width > 1e-7 * x else means[n, n]
    return means


@jit
def _solve(means: Floats, families: Floats) -> Floats:
    """By parts, the integral is V(0) F(x) plus each cell's rise in V times its mean of F(x - y)."""
    values = np.empty(len(means))
    values[0] = 1.0
    for n in range(1, len(means)):
        total = families[n] + means[n, n]
        for cell in range(n - 1):
            total += (values[cell + 1] - values[cell]) * means[n, cell]
        values[n] = values[n - 1] + (total - values[n - 1]) / (1.0 - means[n, n - 1])
    return values


@jit
def _from_ages(law: Law, mesh: Floats, bulk: Floats, rises: Floats, ages: Floats) -> Floats:
    out, means = np.empty(len(ages)), np.empty(len(mesh))
    for i in range(len(ages)):
        cuts = _with_bulk(mesh, bulk, ages[i])
        out[i] = _cell_means(law, ages[i], mesh, cuts, means, means[:0]) + dot(rises, means)
    return out


@jit
def _gather(mesh: Floats, rises: Floats, origin: float, step: float, weights: Floats) -> None:
    """The same integral as weights on F at the nodes of a log grid, which serve every age."""
    points, widths, owners = _pieces(mesh, mesh)
    spans = np.zeros(len(rises))
    for k in range(len(points)):
        spans[owners[k]] += widths[k]
    whole = 1.0
    for cell in range(len(rises)):
        whole += rises[cell] if spans[cell] == 0 else 0.0
    for k in range(len(points) + 1):
        wait, weight = mesh[-1], whole
        if k < len(points):
            wait, weight = points[k], rises[owners[k]] * widths[k] / spans[owners[k]]
        first, shares = stencil(max((log(wait) - origin) / step, 2.0))
        for node in range(STENCIL):
            weights[first + node] += weight * shares[node]


@jit
def _on_waits(law: Law, waits: Floats, weights: Floats, ages: Floats) -> Floats:
    out, power = np.empty(len(ages)), power_of(law)
    later, totals, scratch = np.empty(len(waits)), np.empty(len(waits)), np.empty(len(waits))
    for i in range(len(ages)):
        age, base = ages[i], hazard(law, ages[i])[0]
        for k in range(len(waits)):
            later[k] = age + waits[k]
        hazards(law, later, totals, scratch)
        for k in range(len(waits)):
            totals[k] = rise(power, age, waits[k], base, totals[k])
        for k in range(len(waits)):
            totals[k] = 1.0 - decay(totals[k])
        out[i] = max(dot(totals, weights), 0.0)
    return out


class Renewals:
    """The renewal equation of `Counts`, for the count's generating function.

    With 1 + g(x) that of an event and its descendants, all that follows from an immigrant has
    U(x) = (1 + g(x)) (1 - F(x) + integral_0^x U(x - s) dF(s)), and U is piecewise quadratic. Past
    the horizon that the mesh can resolve, the ages are forgotten, and log U grows as it does under
    the gamma law of the same mean and variance.
    """

    def __init__(self, law: Law, mean_gap: float, horizon: float) -> None:
        self._law, self._mean, self._horizon = law, mean_gap, horizon
        self._spread = _squared_variation(law)
        fine = 0.15 * mean_gap * max(math.sqrt(self._spread), 0.2)
        reach = _CELLS * max(fine, 0.15 * mean_gap * self._spread)
        # A law like a clock keeps its phase if whole gaps are left out.
        if horizon > reach:
            reach -= (reach - horizon) % mean_gap
        reach = min(reach, horizon)
        even, mesh = max(min(reach / 48, fine, 0.15 * mean_gap), reach / _CELLS), [reach]
        while mesh[-1] > 1e-4 * min(mean_gap, reach):
            mesh.append(mesh[-1] - min(even, 0.2 * mesh[-1]))
        self._mesh = np.r_[0.0, mesh[::-1]]
        self._cuts = np.r_[0.0, np.geomspace(1e-3 * self._mesh[1], reach, 80)]
        self._bulk = _bulk(law)
        self._steps = _step_weights(law, self._mesh, np.union1d(self._cuts, self._bulk))

    def solve(self, clusters: Clusters) -> tuple[Floats, Floats]:
        """U - 1 on the mesh, and the exponent of the time past it."""
        # The generating function of a very large cluster rounds to 0, which has no logarithm.
        of_cluster = np.where(clusters.values == -1, 1e-300, 1 + clusters.values)
        logs: Any = self._spread * np.log(of_cluster)
        slope = np.expm1(logs) / (self._spread * self._mean)
        ends = clusters.at(clusters.integral(slope), np.array([self._mesh[-1], self._horizon]))
        g = clusters.at(clusters.values, self._mesh)
        return pairs(_march(self._steps, g)), pairs(ends[1:] - ends[:1])

    def weights(self, ages: Floats) -> Floats:
        """For each age, the weights of U - 1 on the mesh in the generating function less 1."""
        return _age_weights(self._law, self._mesh, self._cuts, self._bulk, ages)


def _squared_variation(law: Law) -> float:
    k = law.shape
    if law.code == GAMMA:
        return 1 / k
    if law.code == WEIBULL:
        return math.expm1(min(math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k), 200.0))
    return math.expm1(min(k * k, 200.0))


@jit
def _weights(law: Law, age: float, mesh: Floats, cuts: Floats, out: Floats) -> None:
    """The integral over the wait from an age, as weights on the mesh; by parts, as in `_solve`."""
    means, tilts = np.empty(len(mesh)), np.zeros(len(mesh))
    out[0] = _cell_means(law, age, mesh, cuts, means, tilts)
    for cell in range(len(mesh) - 1):
        out[cell] -= means[cell]
        out[cell + 1] += means[cell]
        if cell:
            before, width = mesh[cell] - mesh[cell - 1], mesh[cell + 1] - mesh[cell]
            bend = 2.0 * tilts[cell] / (before + width)
            out[cell - 1] += bend / before
            out[cell] -= bend / before + bend / width
            out[cell + 1] += bend / width


@jit
def _step_weights(law: Law, mesh: Floats, cuts: Floats) -> Floats:
    out = np.zeros((len(mesh), len(mesh)))
    for n in range(1, len(mesh)):
        _weights(law, 0.0, mesh[: n + 1], cuts, out[n])
    return out


@jit
def _age_weights(law: Law, mesh: Floats, cuts: Floats, bulk: Floats, ages: Floats) -> Floats:
    out = np.zeros((len(ages), len(mesh)))
    for i in range(len(ages)):
        _weights(law, ages[i], mesh, _with_bulk(cuts, bulk, ages[i]), out[i])
    return out


@jit
def from_weights(weights: Floats, solved: Floats) -> Floats:
    """The generating function from each age that has a row of weights."""
    out = np.zeros((len(weights), solved.shape[1]))
    out[:, ::2] = 1.0
    for i in range(len(weights)):
        for m in range(len(solved)):
            weight = weights[i, m]
            for k in range(solved.shape[1]):
                out[i, k] += weight * solved[m, k]
    return out


@jit
def _with_bulk(cuts: Floats, bulk: Floats, age: float) -> Floats:
    ahead = bulk[bulk > age] - age
    return np.sort(np.concatenate((cuts, ahead))) if len(ahead) else cuts


@jit
def _march(steps: Floats, g: Complexes) -> Complexes:
    """U - 1, from the weights of each point of the mesh and g there."""
    out, past = g.copy(), np.empty(g.shape[1], np.complex128)
    flat, total = out.view(np.float64), past.view(np.float64)
    for n in range(1, len(g)):
        past[:] = 0.0
        for m in range(n):
            weight = steps[n, m]
            for k in range(len(total)):
                total[k] += weight * flat[m, k]
        for k in range(len(past)):
            whole = 1.0 + g[n, k]
            out[n, k] = (g[n, k] + whole * past[k]) / (1.0 - steps[n, n] * whole)
    return out
