"""A rate that is a step function of time, perhaps a periodic one."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, Ints


class Steps:
    """`rates[k]` on (edges[k], edges[k + 1]], repeated for ever or else held beyond both ends."""

    def __init__(self, edges: ArrayLike, rates: ArrayLike, periodic: bool = False) -> None:
        self.edges, self.rates = np.asarray(edges, dtype=float), np.asarray(rates, dtype=float)
        self.periodic = periodic
        self._offsets = self.edges - self.edges[0]
        self._totals = np.r_[0.0, np.cumsum(self.rates * np.diff(self.edges))]

    def shifted(self, origin: float) -> "Steps":
        """The same rate on a clock whose 0 is at `origin`."""
        if origin == 0 or len(self.rates) == 1:
            return self
        if self.periodic:
            origin = math.fmod(origin - self.edges[0], self._offsets[-1])
            return Steps(self._offsets - origin, self.rates, periodic=True)
        return Steps(self.edges - origin, self.rates)

    def bins(self, times: ArrayLike) -> Ints:
        """The step that is in force just before each time."""
        return self.locate(self.fold(times)[1], "left")

    def before(self, times: ArrayLike) -> Floats:
        return self.rates[self.bins(times)]

    def integral(self, times: ArrayLike, waits: ArrayLike) -> Floats:
        """The integral from each time over a wait. Within one step it is exactly rate x wait."""
        offsets, waits = self.fold(times, "right")[1], np.asarray(waits, dtype=float)
        k = self.locate(offsets, "right")
        endless = np.isinf(waits)
        waits = np.where(endless, max(self._offsets[-1] - np.min(offsets, initial=0), 0), waits)
        inside = waits <= self.until_change(times)
        across = self._cumulative(offsets + waits) - self._cumulative(offsets)
        total = np.where(inside, self.rates[k] * waits, np.maximum(across, 0))
        return np.where(endless & (self.long_run > 0), np.inf, total)

    def wait_for(self, time: float, levels: Floats) -> Floats:
        """The waits from a time over which the integral reaches each level, all within reach."""
        offset = self.fold(time, "right")[1]
        targets, cycles = self._cumulative(offset) + levels, np.zeros(len(levels))
        if self.periodic and len(levels):
            cycles, targets = np.divmod(targets, self._totals[-1])
        k = np.clip(np.searchsorted(self._totals, targets, "right") - 1, 0, len(self.rates) - 1)
        within = (targets - self._totals[k]) / np.maximum(self.rates[k], 1e-300)
        return np.asarray(cycles * self._offsets[-1] + self._offsets[k] + within - offset)

    def exposure(self, start: float, end: float) -> Floats:
        """How long each step is in force between two times."""
        cycles, offsets = self.fold([start, end])
        lower, upper = self._offsets[:-1].copy(), self._offsets[1:].copy()
        if not self.periodic:
            lower[0], upper[-1] = -np.inf, np.inf
        partial = np.clip(offsets[1], lower, upper) - np.clip(offsets[0], lower, upper)
        return np.asarray(partial + (cycles[1] - cycles[0]) * np.diff(self._offsets))

    def convolve(
        self, times: Floats, horizon: float, of_rate: Callable[[ArrayLike], Floats]
    ) -> Floats:
        """The count within the horizon of each time, given that from a unit rate over any span.

        Each change of rate within the horizon acts as a new constant rate from there on.
        """
        if len(self.rates) == 1:
            return np.full(len(times), self.rates[0] * of_rate(horizon) if self.rates[0] else 0.0)
        if not np.isfinite(whole := of_rate(horizon)):
            return np.where(self.integral(times, horizon) > 0, np.inf, 0.0)
        counts = self.after(times) * whole
        for owners, rises, spans in self.changes(times, horizon):
            np.add.at(counts, owners, rises * of_rate(spans))
        return np.asarray(np.maximum(counts, 0))

    def changes(self, times: Floats, horizon: float) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The changes within each time's horizon, some at a time: whose, how large, how long."""
        count, period = len(self.rates), self._offsets[-1]
        offsets = self.fold(times, "right")[1]
        cycles, ends = self.fold(offsets + horizon + self.edges[0], "right")
        first = self.locate(offsets, "right")
        changes = np.maximum(self.locate(ends, "right") + cycles.astype(int) * count - first, 0)
        size = max(1, 2**16 // changes.max(initial=1))
        for begin in range(0, len(times), size):
            sizes = changes[begin : begin + size]
            owners = np.repeat(np.arange(begin, begin + len(sizes)), sizes)
            ranks = np.arange(len(owners)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            laps, k = np.divmod(first[owners] + 1 + ranks, count)
            waits = np.clip(laps * period + self._offsets[k] - offsets[owners], 0, horizon)
            yield owners, self.rates[k] - self.rates[k - 1], horizon - waits

    def until_change(self, times: ArrayLike) -> Floats:
        """How long after each time its step ends."""
        offsets = self.fold(times, "right")[1]
        k = self.locate(offsets, "right")
        endless = (k == len(self.rates) - 1) & (not self.periodic)
        return np.where(endless, np.inf, self._offsets[k + 1] - offsets)

    def after(self, times: ArrayLike) -> Floats:
        return self.rates[self.locate(self.fold(times, "right")[1], "right")]

    @property
    def long_run(self) -> float:
        """The mean rate over all the future."""
        return float(self._totals[-1] / self._offsets[-1] if self.periodic else self.rates[-1])

    def fold(self, times: ArrayLike, side: str = "left") -> tuple[Floats, Floats]:
        """Whole periods since the first edge, and the time left over."""
        offsets = np.asarray(times, dtype=float) - self.edges[0]
        if not self.periodic:
            return np.zeros_like(offsets), offsets
        cycles, offsets = np.divmod(np.where(np.isinf(offsets), 0, offsets), self._offsets[-1])
        wrapped = (offsets == 0) & (side == "left")
        return cycles - wrapped, np.where(wrapped, self._offsets[-1], offsets)

    def locate(self, offsets: Floats, side: str) -> Ints:
        inner = self._offsets[1:-1]
        return np.asarray(np.searchsorted(inner, offsets, "left" if side == "left" else "right"))

    def _cumulative(self, offsets: Floats) -> Floats:
        cycles = np.zeros_like(offsets)
        if self.periodic:
            cycles, offsets = np.divmod(offsets, self._offsets[-1])
        k = self.locate(offsets, "right")
        within = self.rates[k] * (offsets - self._offsets[k])
        return np.asarray(cycles * self._totals[-1] + self._totals[k] + within)
