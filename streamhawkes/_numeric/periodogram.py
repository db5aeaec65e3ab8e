"""Cycles and drift in a series of counts.

Clusters raise the periodogram over a wide band, and a rate that changes raises a narrow one. So
each band is judged beside its neighbours, which needs no model of the clusters. Nothing here loads
scipy, as every fit comes this way.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats

LEVEL = 0.003
"""About the chance that a steady stream is given a cycle, and again that it is given a drift."""

LEAST_BINS = 24
_NEIGHBOURS = 24
_LEAST_SWING = 0.03
_COARSE = 128

_COLOUR = 1.5
"""By so much, clusters that last a hundredth of the series raise the lowest band over the next."""


class Peak(NamedTuple):
    """A cycle: how many there are in the series, and that number's standard error."""

    cycles: float
    error: float


def f_tail(ratio: float, above: float, below: float = math.inf) -> float:
    """The upper tail of the F law with these degrees of freedom, by Paulson's cube root."""
    a, b, root = 2 / (9 * above), 2 / (9 * below), min(ratio, 1e30) ** (1 / 3)
    return math.erfc(((1 - b) * root - (1 - a)) / math.sqrt(2 * (b * root**2 + a))) / 2


class Periodogram:
    """Of the excess of each bin's count over a steady stream's. `events` is the counts' total."""

    def __init__(self, excess: Floats, events: float) -> None:
        self._excess, self._events = excess, events
        length = 1 << (3 * len(excess)).bit_length()
        self._step = len(excess) / length
        self._power = np.abs(np.fft.rfft(excess, length)) ** 2
        whole = np.arange(len(excess) // 2)
        sums = np.cumsum(self._power[np.rint(whole / self._step).astype(int)])
        # As many neighbours lie below as above, so that a falling spectrum makes no peak.
        reach = np.maximum(np.minimum(np.minimum(whole - 1, _NEIGHBOURS), whole[::-1]), 1)
        low, high, inner, outer = (
            sums.take(whole + shift, mode="clip") for shift in (-reach - 1, reach, -2, 1)
        )
        self._counts = 2 * (reach - 1)
        self._floors = (high - outer + inner - low) / np.maximum(self._counts, 1) + 1e-3 * events

    def cycle(self, most: float) -> Peak | None:
        """The strongest cycle that stands out, of those that recur at most so many times."""
        places = np.arange(1, min(int(most / self._step), len(self._power) - 1))
        places = places[self._power[places] > (_LEAST_SWING * self._events / 2) ** 2]
        cycles = places.astype(np.float64) * self._step
        # Slow cycles are the likelier ones, so each octave gets an equal share of the level.
        looks = 2 * np.maximum(cycles, 1) * math.log(len(self._excess))
        places = places[self._chance(cycles) * looks < LEVEL]
        if not len(places):
            return None
        top = int(places[self._power[places].argmax()])
        left, here, right = np.log(self._power[top - 1 : top + 2] + 1e-300)
        shift = np.clip((right - left) / (2 * max(2 * here - left - right, 1e-12)), -1, 1)
        cycles = (top + shift) * self._step
        floor = self._floors.take(round(cycles), mode="clip")
        return Peak(float(cycles), 0.39 * math.sqrt(floor / self._power[top]) + 0.015)

    def multiple(self, cycles: float) -> int:
        """How many of these cycles make the whole pattern: 7, if days differ within a week."""
        found = 1
        for factor in (2, 3, 5, 7, 2, 24):
            count = found * factor
            others = [j for j in range(1, min(2 * count, 30)) if j % factor][: max(factor, 6) % 20]
            chances = self._chance(cycles / count * np.array(others))
            if cycles / count >= 3 and chances.min() * len(others) < LEVEL / 20:
                found = count
        return found

    def drift(self, cycles: float = math.inf) -> float | None:
        """The busiest stretch's rate over the quietest's, if the slowest changes stand out.

        They must be slower than a known cycle, of which there are so many.
        """
        size = min(len(self._excess), _COARSE)
        totals = np.r_[0.0, np.cumsum(self._excess)]
        coarse = np.diff(
            np.interp(np.linspace(0, 1, size + 1), np.linspace(0, 1, len(totals)), totals)
        )
        cosines = _cosines(size)
        terms = cosines @ coarse
        best, least = 0, LEVEL / 3
        for count in (width for width in (1, 2, 4, 8, 16) if width <= cycles):
            low, band = terms[:count] ** 2, terms[count : count + 32] ** 2
            if len(band) >= count and low.sum() * size > (_LEAST_SWING * self._events) ** 2 / 2:
                ratio = low.mean() / (_COLOUR * band.mean() + 1e-300)
                if (chance := f_tail(ratio, count, len(band))) < least:
                    best, least = count, chance
        if not best:
            return None
        parts = np.array_split(coarse + self._events / size, max(4, best))
        rates = [max(float(part.sum()), 1.0) / len(part) for part in parts]
        return max(rates) / min(rates)

    def _chance(self, cycles: Floats) -> Floats:
        """Of so high an ordinate beside its neighbours' mean, by the F law."""
        whole = np.rint(cycles).astype(int)
        power = self._power.take(np.rint(cycles / self._step).astype(int), mode="clip")
        counts = self._counts.take(whole, mode="clip")
        floors = self._floors.take(whole, mode="clip")
        return np.asarray((1 + power / floors / np.maximum(counts, 1)) ** -counts.astype(float))


@cache
def _cosines(size: int) -> Floats:
    turns = np.outer(np.arange(1, min(size, 49)), np.arange(size) + 0.5)
    return np.asarray(np.cos(turns * math.pi / size) * math.sqrt(2 / size))
