"""What follows from immigrants whose rate moves in steps, compiled for moments of mixed streams.

The streams share a `Grid`, and each has a row of rates on it. A moment's *position* is its time
since the grid's first edge.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.clusters import add_interpolated
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.response import Modes
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.vector import decay, dot, kept_and_lost, log

# Gauss's rule of eight points on (0, 1).
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_NEGLIGIBLE, _MOST_PANELS, _NODES_AT_ONCE = 1e-10, 20_000, 256
_WAITS, _EXPONENTS, _SHARES = range(3)


class Grid(NamedTuple):
    """The edges of the steps, from 0. They repeat, or else the first and last step have no end."""

    edges: Floats
    is_periodic: bool

    @classmethod
    def of(cls, steps: Steps) -> "Grid":
        return cls(steps.edges - steps.edges[0], steps.periodic)


@jit_inlined
def step_before(grid: Grid, position: float) -> int:
    """The step that is in force just before a position."""
    if grid.is_periodic:
        position = position % grid.edges[-1] or grid.edges[-1]
    return int(np.searchsorted(grid.edges[1:-1], position))


@jit_inlined
def step_after(grid: Grid, position: float) -> tuple[int, float]:
    """The step that is in force just after a position, and the time that is left of it."""
    if grid.is_periodic:
        position %= grid.edges[-1]
    step = int(np.searchsorted(grid.edges[1:-1], position, "right"))
    is_endless = step == len(grid.edges) - 2 and not grid.is_periodic
    return step, math.inf if is_endless else grid.edges[step + 1] - position


@jit_inlined
def next_step(grid: Grid, step: int) -> tuple[int, float]:
    """The step after this one, and its length."""
    last = len(grid.edges) - 2
    step = step + 1 if step < last else 0
    is_endless = step == last and not grid.is_periodic
    return step, math.inf if is_endless else grid.edges[step + 1] - grid.edges[step]


@jit
def integral(grid: Grid, rates: Floats, position: float, wait: float) -> float:
    """The rate's integral over a wait. Within one step it is exactly rate x wait."""
    (step, left), total = step_after(grid, position), 0.0
    if grid.is_periodic and wait > grid.edges[-1]:
        in_a_period = _in_a_period(grid, rates)
        if in_a_period == 0 or wait == math.inf:
            return math.inf if in_a_period else 0.0
        total = wait // grid.edges[-1] * in_a_period
        wait %= grid.edges[-1]
    while wait > left:
        total, wait = total + rates[step] * left, wait - left
        step, left = next_step(grid, step)
    return float(total + rates[step] * wait) if rates[step] else total


@jit
def _in_a_period(grid: Grid, rates: Floats) -> float:
    total = 0.0
    for step, rate in enumerate(rates):
        total += rate * (grid.edges[step + 1] - grid.edges[step])
    return total


@jit
def rates_ahead(
    grid: Grid, rates: Floats, which: Ints, positions: Floats, waits: Floats
) -> tuple[Floats, Floats]:
    """The integral of each moment's rate over its wait, and the rate just before that ends."""
    out = np.empty((2, len(waits)))
    for n, e in enumerate(which):
        end = 0.0 if grid.is_periodic and waits[n] == math.inf else positions[n] + waits[n]
        out[0, n] = integral(grid, rates[e], positions[n], waits[n])
        out[1, n] = rates[e, step_before(grid, end)]
    return out[0], out[1]


@jit
def mean_counts(
    grid: Grid,
    rates: Floats,
    modes: Modes,
    which: Ints,
    sums: Floats,
    positions: Floats,
    horizons: Floats,
) -> Floats:
    """Each change of rate within the horizon acts as a new constant rate from there on."""
    out = np.empty(len(which))
    for n, e in enumerate(which):
        horizon, (step, until) = horizons[n], step_after(grid, positions[n])
        whole = _of_unit_rate(modes, e, horizon)
        count = rates[e, step] * whole
        while until < horizon:
            before, (step, length) = rates[e, step], next_step(grid, step)
            count += (rates[e, step] - before) * _of_unit_rate(modes, e, horizon - until)
            until += length
        if not whole < math.inf:
            count = math.inf if integral(grid, rates[e], positions[n], horizon) > 0 else 0.0
        out[n] = max(count, 0.0)
        for i in range(sums.shape[1]):
            height = 0.0
            for j in range(sums.shape[1]):
                height += modes.by_sum[e, j, i] * sums[n, j]
            if height != 0:
                z = modes.rates[e, i] * horizon
                out[n] += height * horizon * (-math.expm1(-z) / z if z != 0 else 1.0)
    return out


@jit_inlined
def _of_unit_rate(modes: Modes, e: int, span: float) -> float:
    """As `Response.of_rate`."""
    bred = 0.0
    for i in range(modes.rates.shape[1]):
        if modes.heights[e, i] != 0:
            z = modes.rates[e, i] * span
            series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120))
            bred += modes.heights[e, i] * (
                series if abs(z) < 1e-3 else (1 + math.expm1(-z) / z) / z
            )
    return span * (1 + span * bred)


@jit
def convolved(grid: Grid, rates: Floats, positions: Floats, mesh: Floats, unit: Floats) -> Floats:
    """What a rate gives within the mesh's span of each position, if a unit rate gives `unit`."""
    out, horizon = np.empty((len(positions), unit.shape[1])), mesh[-1]
    owner, span, rise = np.empty(1, np.int64), np.empty(1), np.empty(1)
    for n, position in enumerate(positions):
        step, until = step_after(grid, position)
        for k in range(unit.shape[1]):
            out[n, k] = rates[step] * unit[-1, k]
        while until < horizon:
            before, (step, length) = rates[step], next_step(grid, step)
            owner[0], span[0], rise[0] = n, horizon - until, rates[step] - before
            add_interpolated(mesh, unit, owner, span, rise, out)
            until += length
    return out


@jit
def mean_waits(
    grid: Grid, rates: Floats, w: Floats, b: Floats, which: Ints, sums: Floats, positions: Floats
) -> Floats:
    """The integral of each moment's survival; nan where the steps are too many to follow.

    While children are still due, it goes by panels of Gauss's rule. None crosses an edge, and each
    is short beside the intensity and beside the decays, the more so the more children they bear.
    """
    out, nodes = np.empty(len(which)), np.empty((3, _NODES_AT_ONCE))
    due, scarcity = np.empty(w.shape[1]), np.empty(w.shape[1])
    for n, e in enumerate(which):
        step, left = step_after(grid, positions[n])
        longest = _longest(grid, rates[e], positions[n])
        out[n] = math.nan if longest < math.inf else math.inf
        for j in range(len(due)):
            due[j] = w[e, j] * sums[n, j]
            scarcity[j] = -log(abs(due[j]) + 1e-300)  # A kernel with a delay has negative terms.
        wait = immigrants = total = least = width = 0.0
        count = 0
        for _ in range(_MOST_PANELS if longest < math.inf else 0):
            rate, last_width, width = rates[e, step], width, left
            intensity, compensator, children = rate, immigrants, 0.0
            for j in range(len(due)):
                still_due = due[j] * decay(b[e, j] * wait)
                compensator += due[j] - still_due
                children += abs(still_due)
                if abs(still_due) > 1e-3 * _NEGLIGIBLE:
                    intensity += abs(still_due) * b[e, j]
                    width = min(
                        width, (2.5 + 1.2 * max(scarcity[j] + b[e, j] * wait, 0.0)) / b[e, j]
                    )
            survival = decay(compensator)
            least += survival * last_width
            is_over = children < _NEGLIGIBLE or survival * children * longest < _NEGLIGIBLE * least
            if is_over or count == _NODES_AT_ONCE:
                total, count = total + _area(nodes, count, due, b[e]), 0
            if is_over:
                out[n] = _with_the_rest(grid, rates[e], (step, left), total, survival, longest)
                break
            width = min(width, 5.0 / intensity)
            for i in range(len(_NODES)):
                nodes[_WAITS, count + i] = wait + width * _NODES[i]
                nodes[_EXPONENTS, count + i] = immigrants + rate * width * _NODES[i]
                nodes[_SHARES, count + i] = width * _WEIGHTS[i]
            count, wait, immigrants = count + len(_NODES), wait + width, immigrants + rate * width
            step, left = (step, left - width) if width < left else next_step(grid, step)
    return out


@jit
def _area(nodes: Floats, count: int, due: Floats, b: Floats) -> float:
    """Under the survival at the first nodes, whose exponents lack the kernel's part so far."""
    waits, exponents = nodes[_WAITS, :count], nodes[_EXPONENTS, :count]
    for j in range(len(due)):
        children, rate = due[j], b[j]
        for i in range(len(waits)):
            exponents[i] += children * (1.0 - decay(rate * waits[i]))
    for i in range(len(exponents)):
        exponents[i] = decay(exponents[i])
    return dot(exponents, nodes[_SHARES])


@jit_inlined
def _longest(grid: Grid, rates: Floats, position: float) -> float:
    """No mean wait from this position on is longer."""
    if grid.is_periodic:
        return float(grid.edges[-1] * (1 + 1 / _in_a_period(grid, rates)))
    return float(max(grid.edges[-1] - position, 0.0) + 1 / rates[-1])


@jit
def _with_the_rest(
    grid: Grid,
    rates: Floats,
    place: tuple[int, float],
    total: float,
    survival: float,
    longest: float,
) -> float:
    """Add the survival's integral from a place on, if no more children are due.

    After one whole period it repeats, smaller by a factor, so the rest is a geometric series.
    """
    (step, left), repeated, compensator = place, 0.0, 0.0
    for count in range(len(rates) + 1):
        if not survival * longest > _NEGLIGIBLE * total:
            return total
        kept, lost = kept_and_lost(rates[step] * left)
        area = survival * (lost / rates[step] if rates[step] > 0 else left)
        total, survival = total + area, survival * kept
        if count:
            repeated, compensator = repeated + area, compensator + rates[step] * left
        step, left = next_step(grid, step)
    return total + repeated / math.expm1(compensator)
