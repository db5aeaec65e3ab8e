"""Metropolis-Hastings over the immigrants and their marks, given the events.

The target is Wheatley, Schatz and Sornette's (35) to (37): each immigrant adds its rate, its mark's
density and exp(-its mean offspring in the window); each other event adds its intensity. Their
moves are birth and death. Two more are made here, because with large bursts those two almost never
replace an immigrant by its neighbour: a shift in time, and a new mark.

Only the events within a band after an immigrant are visited, and no matrix is stored. The burst
kernel is a table over cells of the lag, 128 to an octave, whose last cell is zero.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.vector import prefetch, to_bits

MOVES = ("birth", "death", "shift", "mark")
_BIRTH, _DEATH, _SHIFT, _MARK = range(4)
_PROPOSED, _ACCEPTED = range(2)
CELL_BITS = 45
"""A float's bits, less so many, number its cell."""

_U = np.uint64


class KernelTable(NamedTuple):
    """The burst kernel.

    Attributes:
        offset: the cell of the lag u is its float's bits, shifted, less this.
        edges, areas: where each cell begins, and the kernel's integral up to there.
        heights: the kernel's mean in each cell.
    """

    offset: int
    edges: Floats
    areas: Floats
    heights: Floats


class Given(NamedTuple):
    """One window, and the parameters.

    Attributes:
        times: the scored events, from the window's start.
        base: at each, the intensity that does not come from bursts.
        rates: the immigrants' rate at each event.
        step_edges, step_rates, step_totals: the steps of the rate, and its integral up to each
            edge. They are empty if immigrants are observed.
        shape: that of the marks' gamma law; infinite if marks are not drawn.
        pinned: so many of the first immigrants keep their times.
        known: whether all of them do.
    """

    times: Floats
    length: float
    base: Floats
    rates: Floats
    step_edges: Floats
    step_rates: Floats
    step_totals: Floats
    shape: float
    pinned: int
    known: bool


class Chain(NamedTuple):
    """The state.

    Attributes:
        size: one entry, the number of immigrants. They come first in the next three arrays.
        times, marks: the immigrants'.
        places: the event that each observed immigrant is, and after those the other events.
        slots: each event's index in `places`.
        free: 1 for an event that is no immigrant, else 0.
        bursts: the bursts' intensity at each event.
    """

    size: Ints
    times: Floats
    marks: Floats
    places: Ints
    slots: Ints
    free: Floats
    bursts: Floats


@jit
def cell_of(offset: int, cells: int, lag: float) -> int:
    """The cell of a lag; the last for one that is not positive."""
    cell: int = min(max((to_bits(lag) >> CELL_BITS) - offset, 0), cells - 1)
    return cell if lag > 0 else cells - 1


@jit
def _height(table: KernelTable, lag: float) -> float:
    return float(table.heights[_U(cell_of(table.offset, len(table.heights), lag))])


@jit
def _area(table: KernelTable, lag: float) -> float:
    cell = cell_of(table.offset, len(table.heights), max(lag, 1e-300))
    return float(table.areas[cell] + table.heights[cell] * (lag - table.edges[cell]))


@jit
def _changed(old: float, change: float) -> float:
    # What is left of a sum whose only large term has gone is rounding error.
    return old + change if old + change > 1e-13 * old else 0.0


@jit
def refresh(given: Given, table: KernelTable, chain: Chain) -> None:
    """Add up the bursts' intensity anew."""
    chain.bursts[:] = 0.0
    for j in range(chain.size[0]):
        first = np.searchsorted(given.times, chain.times[j])
        _apply(given.times, table, chain.bursts, first, 0.0, 0.0, chain.times[j], chain.marks[j])


@jit
def _apply(
    times: Floats,
    table: KernelTable,
    bursts: Floats,
    first: int,
    s: float,
    y: float,
    t: float,
    z: float,
) -> None:
    """Replace the burst of the immigrant (s, y) by that of (t, z)."""
    end = max(s, t) + table.edges[-1]
    for i in range(_U(first), _U(len(times))):
        if times[i] >= end:
            break
        change = z * _height(table, times[i] - t) - y * _height(table, times[i] - s)
        bursts[i] = _changed(bursts[i], change)


@jit
def _gain(
    given: Given,
    table: KernelTable,
    chain: Chain,
    first: int,
    s: float,
    y: float,
    t: float,
    z: float,
) -> float:
    """What that would add to the log density of the events that are no immigrants."""
    times, base, bursts, free = given.times, given.base, chain.bursts, chain.free
    total = y * _area(table, given.length - s) - z * _area(table, given.length - t)
    end, above, below = max(s, t) + table.edges[-1], 1.0, 1.0
    for i in range(_U(first), _U(len(times))):
        if times[i] >= end:
            break
        change = (z if s != t else z - y) * _height(table, times[i] - t)
        if s != t:
            change -= y * _height(table, times[i] - s)
        above *= base[i] + _changed(bursts[i], change * free[i])
        below *= base[i] + bursts[i]
        if not (1e-200 < above < 1e200 and 1e-200 < below < 1e200):
            total, above, below = total + math.log(above) - math.log(below), 1.0, 1.0
    return total + math.log(above) - math.log(below)


@jit
def run(
    given: Given,
    table: KernelTable,
    chain: Chain,
    steps: int,
    rng: np.random.Generator,
    moves: Ints,
) -> int:
    """Take so many steps, and count in `moves` those proposed and accepted of each kind.

    Returns the steps that are left, which are some only if hidden immigrants need more room.
    """
    times, hidden, marked = given.times, len(given.step_edges) > 0, given.shape < math.inf
    n, count, due = len(times), chain.size[0], given.step_totals[-1] if hidden else 0.0
    # A hidden immigrant shifts by up to the median delay; log-uniformly, as bursts may be large.
    reach = table.edges[np.searchsorted(table.areas, table.areas[-1] / 2)]
    coming = _move(rng.random(), marked, given.known), rng.random()
    while steps > 0 and not (hidden and count == len(chain.times)):
        steps, (move, share) = steps - 1, coming
        # A move is drawn a step early, so that its events are in the cache when its turn comes.
        coming = _move(rng.random(), marked, given.known), rng.random()
        if n and not hidden:
            first, choices = _range(coming[0], count, n, given.pinned, hidden)
            j = min(first + int(coming[1] * choices), len(chain.places) - 1)
            place = chain.places[j]
            prefetch(chain.times, j)
            prefetch(chain.marks, j)
            prefetch(chain.slots, place)
            prefetch(given.rates, place)
            for ahead in range(place, place + 64, 8):
                prefetch(times, ahead)
                prefetch(given.base, ahead)
                prefetch(chain.bursts, ahead)
                prefetch(chain.free, ahead)
        first, choices = _range(move, count, n, given.pinned, hidden)
        moves[move, _PROPOSED] += 1
        if choices == 0:
            continue
        j, low = first + int(share * choices), given.pinned
        # The immigrant (s, y) is to become (t, z). If observed, it leaves `gone` and takes `born`.
        s = t = chain.times[j]
        y = z = chain.marks[j]
        gone = born = -1
        odds = 1.0
        if move == _BIRTH:
            y, z = 0.0, rng.gamma(given.shape, 1 / given.shape) if marked else 1.0
            if hidden:
                # Drawn from the rate itself, which is the paper's uniform draw if it is constant.
                s = t = np.interp(rng.random() * due, given.step_totals, given.step_edges)
            else:
                born = chain.places[j]
            odds = (due if hidden else choices) / (count - low + 1)
        elif move == _DEATH:
            z, gone = 0.0, -1 if hidden else chain.places[j]
            odds = choices / (due if hidden else n + given.pinned - count + 1)
        elif move == _MARK:
            z = y * math.exp(rng.standard_normal() * 1.5 / math.sqrt(given.shape + 1))
            odds = math.exp(min(given.shape * (math.log(z / y) - z + y), 700.0)) * (z > 1e-100)
        elif hidden:
            t = s + reach * math.exp(-4 * rng.random()) * rng.standard_normal()
            if not 0 < t < given.length:
                continue
            odds = _hidden_rate(given, t) / max(_hidden_rate(given, s), 1e-300)
        else:
            gone, step = chain.places[j], int(rng.random() * 6) - 3
            born = gone + step + (step >= 0)
            if not 0 <= born < n or chain.free[born] == 0:
                continue
        if born >= 0:
            t, chain.free[born] = times[born], 0.0
            s = t if move == _BIRTH else s
            odds *= given.rates[born] / (given.base[born] + chain.bursts[born])
        if gone >= 0:
            intensity = given.base[gone] + chain.bursts[gone] + z * _height(table, s - t)
            odds *= intensity / max(given.rates[gone], 1e-300)
        first = max(born, gone) if s == t else min(born, gone)
        first = np.searchsorted(times, min(s, t)) if first < 0 else first
        if odds > 0 and math.log(rng.random() / odds) < _gain(
            given, table, chain, first, s, y, t, z
        ):
            moves[move, _ACCEPTED] += 1
            _apply(times, table, chain.bursts, first, s, y, t, max(z, 0.0))
            count = _accept(chain, move, j, count, born, gone, t, z)
        elif born >= 0:
            chain.free[born] = 1.0
    chain.size[0] = count
    return steps


@jit
def _move(u: float, marked: bool, known: bool) -> int:
    u *= 1.0 if marked else 0.9
    return _MARK if known or u >= 0.9 else _BIRTH if u < 0.35 else _DEATH if u < 0.7 else _SHIFT


@jit
def _range(move: int, count: int, events: int, pinned: int, hidden: bool) -> tuple[int, int]:
    """The first entry of the lists on which a move may fall, and how many there are."""
    if move == _BIRTH:
        return count, 1 if hidden else events + pinned - count
    return (0, count) if move == _MARK else (pinned, count - pinned)


@jit
def _accept(
    chain: Chain, move: int, j: int, count: int, born: int, gone: int, t: float, z: float
) -> int:
    """Keep the immigrants first in the lists, and return their number."""
    other = j
    if move == _BIRTH:
        j, count = count, count + 1
    elif move == _DEATH:
        other = count = count - 1
        t, z = chain.times[other], chain.marks[other]
    elif born >= 0:
        other = chain.slots[born]
    chain.times[j], chain.marks[j] = t, max(z, 1e-100)
    if born >= 0 or gone >= 0:
        chain.places[j], chain.places[other] = chain.places[other], chain.places[j]
        chain.slots[chain.places[j]], chain.slots[chain.places[other]] = j, other
    if gone >= 0:
        chain.free[gone] = 1.0
    return count


@jit
def _hidden_rate(given: Given, time: float) -> float:
    return float(given.step_rates[max(int(np.searchsorted(given.step_edges, time)) - 1, 0)])


@jit
def tally(given: Given, table: KernelTable, chain: Chain, inverse: Floats, delays: Floats) -> None:
    """Add a sample's part to the sums from which the probabilities (29) follow.

    `inverse` gains one over the intensity at each event that is no immigrant. The rows of `delays`
    gain, for each cell, the mean number of burst offspring, the marks of the immigrants whose
    window ends in it, and those marks times the part of the cell that is within the window.
    """
    times, cells = given.times, len(table.heights)
    shares = chain.free / (given.base + chain.bursts)
    inverse += shares
    offspring, ending, partly = delays[0], delays[1], delays[2]
    for j in range(chain.size[0]):
        s, y = chain.times[j], chain.marks[j]
        for i in range(np.searchsorted(times, s, "right"), len(times)):
            cell = cell_of(table.offset, cells, times[i] - s)
            if cell == cells - 1:
                break
            offspring[cell] += y * table.heights[cell] * shares[i]
        cell = cell_of(table.offset, cells, max(given.length - s, 1e-300))
        ending[cell] += y
        partly[cell] += y * (given.length - s - table.edges[cell])
