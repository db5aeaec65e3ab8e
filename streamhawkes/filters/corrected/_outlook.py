"""Forecasts under a correction. It changes those of the next event; counts are the base's."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints, ModelError
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters.corrected import _waits
from streamhawkes.filters.corrected._features import GAP
from streamhawkes.filters.corrected._scores import tilted
from streamhawkes.filters.corrected._waits import FAR, NEGLIGIBLE, NODES, STEP

_CELLS, _MOMENTS = 64, 256


class Shape(NamedTuple):
    """What no learning changes: the ends of the bins, and the signals' centres and scales."""

    bounds: Floats
    norms: Floats


def steady_grid(rate: float, kernel: Exponentials) -> tuple[Floats, Floats]:
    """Falling waits that reach past any survival, and each part of the base compensator at them."""
    longest, shortest = 1e8 / rate, 1e-9 / (rate + 2.0**53 * (np.abs(kernel.w) @ kernel.b))
    waits = np.exp(np.arange(math.log(longest), math.log(shortest) - STEP * NODES, -STEP))
    return waits, np.vstack(
        [rate * waits, -np.expm1(-np.outer(kernel.b, waits)) * kernel.w[:, None]]
    )


class CorrectedOutlook(Outlook):
    """Each moment has a table, which bends the base's compensator and tilts its types.

    Args:
        silences: for each moment, the base compensator and the time since its last event.
        befores: each type's intensity before the event, if the moments are just after events.
        grid: from `steady_grid`, if the base has one constant rate.
        off_grid: which moments have another base than the grid's; by default none.
    """

    def __init__(
        self,
        base: Outlook,
        shape: Shape,
        tables: Callable[[], Floats],
        scale: float,
        silences: Floats | None = None,
        befores: Floats | None = None,
        grid: tuple[Floats, Floats] | None = None,
        off_grid: NDArray[np.bool_] | None = None,
    ) -> None:
        self._base, self._shape, self._tabulate, self._grid = base, shape, tables, grid
        self.sums, self.scale, self._befores = base.sums, scale, befores
        self._off_grid = off_grid
        self._spent, self._waited = np.zeros((2, len(base))) if silences is None else silences

    @cached_property
    def _tables(self) -> Floats:
        return self._tabulate()

    def ahead(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        levels, heights = self._base.ahead(moments, waits)
        levels, factors = _waits.bend(
            self._tables, self._shape.bounds, self._spent, moments, levels
        )
        return levels, heights * factors

    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        raise ModelError("a corrected compensator has no parts; ask those of the model's `base`")

    inside = outside

    def parts(self) -> dict[str, Floats]:
        """The correction multiplies all the causes alike."""
        moments, now = np.arange(len(self)), np.zeros(len(self))
        factors = _waits.bend(self._tables, self._shape.bounds, self._spent, moments, now)[1]
        return {name: part * factors for name, part in self._base.parts().items()}

    def expected_count(self, horizon: float) -> Floats:
        return self._base.expected_count(horizon)

    def count_quantile(self, horizon: float, level: float) -> Floats:
        return self._base.count_quantile(horizon, level)

    def inverse_compensator(self, level: float) -> Floats:
        return np.full(len(self), math.inf) if level == math.inf else self._invert_all(level)

    def scaled(self, factors: Floats) -> Outlook:
        return self._over(self._base.scaled(factors), self._spent)

    def since(self, past: Outlook, waits: Floats) -> Outlook:
        assert isinstance(past, CorrectedOutlook)
        return self._over(self._base, past.base_compensators(waits))

    def base_compensators(self, waits: Floats) -> Floats:
        """From each moment's last event, to the end of a silence after the moment."""
        return np.asarray(self._spent + self._base.ahead(np.arange(len(self)), waits)[0])

    def _over(self, base: Outlook, spent: Floats) -> Outlook:
        silences = np.array([spent, self._waited])
        return CorrectedOutlook(
            base, self._shape, self._tabulate, self.scale, silences, self._befores
        )

    def drawn_wait(self, level: float) -> float:
        """`inverse_compensator` for the first moment, by the base's own quicker method."""
        base_level = _waits.unbend(self._tables[0], self._shape.bounds, self._spent[0], level)
        return float(self._base.inverse_compensator(base_level)[0])

    def expected_wait(self) -> Floats:
        if self._grid is None:
            return self._mean_waits(np.arange(len(self)))
        law = self._tables, self._shape.bounds, self._spent
        waits = _waits.steady_waits(*law, *self._grid, np.ascontiguousarray(self.sums))
        if self._off_grid is not None:
            waits[self._off_grid] = self._mean_waits(np.flatnonzero(self._off_grid))
        return waits

    def _mean_waits(self, moments: Ints) -> Floats:
        law = self._tables, self._shape.bounds, self._spent
        waits, falls = self._invert(moments, FAR), np.exp(-STEP * np.arange(NODES + 1))
        totals, rests = np.where(np.isfinite(waits), 0.0, math.inf), np.zeros(len(moments))
        while len(open_ := np.flatnonzero(waits > NEGLIGIBLE * totals + 1e-300)):
            nodes = np.outer(waits[open_], falls)
            levels = self._base.ahead(np.repeat(moments[open_], len(falls)), nodes.ravel())[0]
            found = _waits.areas(*law, moments[open_], waits[open_], levels.reshape(nodes.shape))
            totals[open_] += found[0]
            rests[open_], waits[open_] = found[1], nodes[:, -1]
        return totals + rests

    def by_type(self, quantity: str, horizon: float) -> Floats:
        if quantity == "expected_count" or self._tables.shape[1] < len(self._shape.bounds):
            return self._base.by_type(quantity, horizon)
        if quantity == "p_next":
            return self._p_next()
        if quantity != "intensity":
            raise ModelError(
                f"{quantity} by type has no closed form under a correction; draw it with "
                "sample_paths, or follow the model's `base`"
            )
        if self._befores is not None:
            return self._befores
        return self.type_intensities(np.arange(len(self)), np.zeros(len(self)))

    def type_intensities(self, moments: Ints, waits: Floats) -> Floats:
        return self.ahead(moments, waits)[1][:, None] * self.shares(moments, waits)

    def shares(self, moments: Ints, waits: Floats) -> Floats:
        """The probability of each type, for an event that comes after each silence."""
        heights = self._base.type_intensities(moments, waits)
        centre, scale = self._shape.norms[:, GAP]
        with np.errstate(divide="ignore"):
            gaps = (np.log(self._waited[moments] + waits) - centre) / scale
        return tilted(self._tables, len(self._shape.bounds) - 1, moments, gaps, heights)

    def _invert_all(self, level: float) -> Floats:
        return self._invert(np.arange(len(self)), level)

    def _p_next(self) -> Floats:
        """The shares amid cells that are even in log wait, each times the chance of its cell."""
        everyone, parts = np.arange(len(self)), []
        whole = self.ahead(everyone, np.full(len(self), math.inf))[0]
        # A stream that may end has a limit to its compensator, which no wait reaches.
        low, high = self._invert_all(1e-3), self._invert_all(9.0)
        low = np.where(np.isfinite(low), low, 1e-3 * self.scale)
        high = np.where(np.isfinite(high), high, np.maximum(low, 1e4 * self.scale))
        for first in range(0, max(len(self), 1), _MOMENTS):
            moments = everyone[first : first + _MOMENTS]
            places = np.linspace(0, 1, 2 * _CELLS + 1)
            waits = low[moments, None] * (high / low)[moments, None] ** places
            inner = self.ahead(np.repeat(moments, _CELLS - 1), waits[:, 2:-1:2].ravel())[0]
            levels = np.c_[np.zeros(len(moments)), inner.reshape(-1, _CELLS - 1), whole[moments]]
            shares = self.shares(np.repeat(moments, _CELLS), waits[:, 1::2].ravel())
            shares = shares.reshape(len(moments), _CELLS, shares.shape[1])
            parts.append((-np.diff(np.exp(-levels))[..., None] * shares).cumsum(axis=1)[:, -1])
        return np.concatenate(parts)
