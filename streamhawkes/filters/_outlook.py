"""`Outlook`: forecasts from a filter's state, with general methods that any family can use.

The compensator is the integral of the intensity over a silence; exp(-compensator) is the
probability that the silence lasts so long. The forecasts of the wait all follow from it.
"""

import math
from abc import ABC, abstractmethod
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from streamhawkes._base import Floats, InputError, Ints, ModelError
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.quantiles import Generating, Rung, quantiles
from streamhawkes._numeric.response import kernels_ahead
from streamhawkes.filters._kernel_sums import Exponentials, with_bred


class Outlook(ABC):
    """The future as seen from one or more moments. Forecasts have one entry a moment.

    A state asks about its present, and a processor about the moment after each event of a batch,
    so both give the same numbers. Nothing is computed until it is asked for, and no moment's
    forecast depends on the others. A family gives its immigration's part, and may override the
    general methods with faster ones.

    Attributes:
        kernel: the self-excitation.
        sums: its sums A_j, one row a moment.
        scale: a typical wait, from which searches start.
    """

    def __init__(self, kernel: Exponentials, sums: Floats, scale: float) -> None:
        self.kernel, self.sums, self.scale = kernel, sums, scale

    def __len__(self) -> int:
        return len(self.sums)

    @abstractmethod
    def outside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        """The immigration's part of the compensator and the intensity after silences."""

    def outside_count(self, horizon: float) -> Floats:
        """The mean number of events within the horizon that do not descend from past events."""
        raise ModelError(f"{type(self).__name__} needs `outside_count`, or else `expected_count`")

    def inside(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        """The kernel's part of the compensator and the intensity after silences."""
        w, b, which = self.kernel.w[None], self.kernel.b[None], np.zeros(len(self), np.int64)
        return kernels_ahead(w, b, which, self.sums, moments, waits)

    def ahead(self, moments: Ints, waits: Floats) -> tuple[Floats, Floats]:
        """The compensator and the intensity after a silence of each length from each moment."""
        compensator, intensity = self.outside(moments, waits)
        integral, excitation = self.inside(moments, waits)
        return compensator + integral, intensity + excitation

    def expected_count(self, horizon: float) -> Floats:
        """The mean number of events within the horizon."""
        return with_bred(self.outside_count(horizon), self.kernel.breeding(horizon), self.sums)

    def p_event(self, horizon: float) -> Floats:
        """The probability of at least one event within the horizon."""
        waits = np.full(len(self), horizon, float)
        return np.asarray(-np.expm1(-self.ahead(np.arange(len(self)), waits)[0]))

    def count_quantile(self, horizon: float, level: float) -> Floats:
        """The least count that is not passed within the horizon, with at least this probability."""
        if np.ndim(horizon) == 0 and horizon == 0:
            return np.zeros(len(self))
        return quantiles(self.expected_count(horizon), partial(self.generating, horizon), level)

    def generating(self, horizon: float, rung: Rung, moments: Ints) -> Generating:
        """The generating function of the count from these moments, at a rung's points."""
        raise ModelError(
            f"the count has no known law under this immigration ({type(self).__name__} has no "
            "`generating`), so it has no quantiles; draw counts with sample_paths"
        )

    def inverse_compensator(self, level: float) -> Floats:
        """The silence over which the compensator reaches the level; inf if it never does."""
        return self._invert(np.arange(len(self)), level)

    def expected_wait(self) -> Floats:
        """The mean time to the next event."""
        return self._integrate_survival(np.arange(len(self)))

    def by_type(self, quantity: str, horizon: float) -> Floats:
        """One column a type: ``"intensity"``, ``"expected_count"``, or ``"p_next"``."""
        raise InputError(f"{quantity} by type needs a model with types")

    def type_intensities(self, moments: Ints, waits: Floats) -> Floats:
        """Each type's intensity after a silence of each length from each moment."""
        raise InputError("intensity by type needs a model with types")

    def scaled(self, factors: Floats) -> "Outlook":
        """The same moments, with these factors on each type's immigrants in place of any others."""
        raise ModelError(f"{type(self).__name__} has no rate that covariates could scale")

    def since(self, past: "Outlook", waits: Floats) -> "Outlook":
        """The same moments, if they were reached by silences from `past`. Few outlooks care."""
        return self

    def parts(self) -> dict[str, Floats]:
        """The intensity now, split into what is due to immigrants, bursts and self-excitation."""
        moments, now = np.arange(len(self)), np.zeros(len(self))
        return {
            "immigrant": self.outside(moments, now)[1],
            "burst": now,
            "self_excited": self.inside(moments, now)[1],
        }

    def _invert(self, moments: Ints, level: float) -> Floats:
        """The silence from each moment over which the compensator reaches the level."""
        if level == 0:
            return np.zeros(len(moments))
        waits = np.full(len(moments), math.inf)
        open_ = np.flatnonzero(self.ahead(moments, waits)[0] > level)
        waits[open_], searches = self.scale, np.tile(search_from(self.scale), (len(moments), 1))
        while len(open_):
            compensator, intensity = self.ahead(moments[open_], waits[open_])
            open_ = _all_closer(open_, searches, waits, compensator, intensity, float(level))
        return waits

    def _integrate_survival(self, moments: Ints) -> Floats:
        """Adaptive Clenshaw-Curtis quadrature in log wait, for a survival of any shape."""
        longest = self._invert(moments, 80.0)
        totals = np.full(len(moments), math.inf)
        finite = np.flatnonzero(np.isfinite(longest))
        # Up to here the survival is 1 to the precision wanted, or the wait is too short to matter.
        first = np.maximum(self._invert(moments[finite], 1e-7), 1e-40 * longest[finite])
        totals[finite], spans = first, np.log(longest[finite] / first)
        panels = np.maximum(np.ceil(spans / 2), 1).astype(int)
        owners, widths = np.repeat(finite, panels), np.repeat(spans / panels, panels)
        ranks = np.arange(len(owners)) - np.repeat(np.cumsum(panels) - panels, panels)
        lefts = np.repeat(np.log(first), panels) + ranks * widths
        nodes, fine, coarse = _nested_rules()
        while len(owners):
            u = np.exp(lefts[:, None] + widths[:, None] * nodes)
            compensator = self.ahead(np.repeat(moments[owners], len(nodes)), u.ravel())[0]
            heights = u * np.exp(-compensator).reshape(u.shape) * widths[:, None]
            areas, rough = (heights * fine).sum(axis=1), (heights * coarse).sum(axis=1)
            estimate = totals + np.bincount(owners, areas, len(totals))
            again = (np.abs(areas - rough) > 3e-8 * estimate[owners]) & (widths > 1e-9)
            totals += np.bincount(owners[~again], areas[~again], len(totals))
            owners, widths = np.repeat(owners[again], 2), np.repeat(widths[again] / 2, 2)
            lefts = np.repeat(lefts[again], 2) + widths * (np.arange(len(owners)) % 2)
        return totals


Search: TypeAlias = tuple[float, float, float, float]
"""The log of a wait, the ends of a bracket around the log that is sought, and the steps so far."""


@jit
def search_from(wait: float) -> Search:
    return math.log(wait), -700.0, 700.0, 0.0


@jit
def closer(
    search: Search, wait: float, compensator: float, intensity: float, level: float
) -> tuple[Search, float, bool]:
    """A step of Newton's method for log compensator against log wait, kept inside the bracket.

    Gives the next wait too, and whether the search goes on; if not, that wait is the answer.
    """
    x, low, high, attempt = search
    miss = np.log(np.maximum(compensator, 0.0) / level)
    step, reach = -miss * compensator / (intensity * wait), 2.0 + 2 * attempt
    low, high = (x, high) if miss < 0 else (low, x)
    if not (abs(miss) > 1e-13 and high - low > 1e-13 and attempt < 199):
        return search, wait, False
    x += -np.sign(miss) * reach if math.isnan(step) else min(max(step, -reach), reach)
    # Every fourth late step halves the bracket, in case Newton's have gone into a cycle.
    trusted = low < x < high and (attempt < 20 or attempt % 4 > 0)
    x = x if trusted else (low + high) / 2
    # What so short a step leaves is about its square.
    done = trusted and abs(step) < 3e-8 and abs(miss) < 3e-8
    return (x, low, high, attempt + 1), math.exp(x), not done


@jit
def _all_closer(
    open_: Ints, searches: Floats, waits: Floats, levels: Floats, heights: Floats, level: float
) -> Ints:
    """Take a step of each open search, in place. Returns those that are still open."""
    count = 0
    for k, n in enumerate(open_):
        x, low, high, attempt = searches[n]
        search = x, low, high, attempt
        search, waits[n], going = closer(search, waits[n], levels[k], heights[k], level)
        searches[n, 0], searches[n, 1], searches[n, 2], searches[n, 3] = search
        open_[count], count = n, count + going
    return open_[:count]


@cache
def _nested_rules() -> tuple[Floats, Floats, Floats]:
    """17 Chebyshev nodes on [0, 1], their weights, and those of the rule on every other node."""
    nodes = -np.cos(np.linspace(0, math.pi, 17))

    def weights(points: Floats) -> Floats:
        means = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(len(points))]
        basis = np.polynomial.chebyshev.chebvander(points, len(points) - 1)
        return np.asarray(np.linalg.solve(basis.T, means), float)

    coarse = np.zeros(17)
    coarse[::2] = weights(nodes[::2])
    return (nodes + 1) / 2, weights(nodes), coarse
