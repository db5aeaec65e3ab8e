"""The burst kernel in MCEM: its table for the sampler, and its fit to the weighted delays."""

from dataclasses import replace

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._request import SPLINES, Request
from streamhawkes.fit.arma._variant import Variant, median_delay
from streamhawkes.fit.arma.mcem._chain import CELL_BITS, Table
from streamhawkes.fit.general import form_of
from streamhawkes.fit.optimise import maximise
from streamhawkes.model import Histogram, Kernel, Model, Omori, Poisson, Spline

_BAND_EVENTS = 400
"""The band spans at most so many mean gaps; a tail beyond that enters by its mean."""

_NEGLIGIBLE = 1e-5
"""The band ends where a burst has fewer offspring than this to come."""

_PLAIN = {"burst_size": "branching_ratio", "burst_decay": "decays[0]"}


class BurstKernel:
    """A `Form`, as self-excitation has one, fitted to binned delays under ``burst_`` names.

    Lags are in mean gaps between events, so that nothing depends on the time unit.
    """

    def __init__(self, request: Request, variant: Variant, start: Kernel) -> None:
        self._exact, self._unit, sample = variant.exact, request.sample.rate, request.sample
        fixed = {
            _PLAIN.get(name, name.removeprefix("burst_")): value
            for name, value in request.fixed.items()
            if name.startswith("burst_")
        }
        options = {
            name: request.options[f"burst_{name}"]
            for name in ("support", "edges")
            if f"burst_{name}" in request.options
        }
        order = request.options.get("burst_order")
        if variant.kernel in SPLINES and not options:
            if isinstance(start, Histogram | Spline):
                options["edges"] = start.edges
            else:
                lags = np.geomspace(1e-8, 1e8, 400) / self._unit
                shares = start.integral(lags) / max(start.branching_ratio, 1e-300)
                # Equal shares of the start's offspring, and a last piece that takes in its tail.
                count = order or 8
                levels = np.r_[np.arange(1, count) / (count - 0.7), 0.999]
                options["edges"] = (0.0, *np.asarray(np.interp(levels, shares, lags)).tolist())
        own = replace(
            request, kernel=variant.kernel, order=order, fixed=fixed, options=options, initial=None
        )
        self._form = form_of(own, with_marks=False)
        self.bounds = self._form.bounds
        self.size_is_free = not any(
            name.startswith(("branching_ratio", "weight")) for name in fixed
        )
        self._exponent = max(fixed.get("exponent", 2.5), 1.05) if variant.kernel == "omori" else 0
        longest = max(window.duration for window in sample.windows) * self._unit
        self._longest = min(longest, max(_BAND_EVENTS, 4e5 / len(sample)))
        shortest = min(sample.shortest_gap * self._unit / 2, 1e-3)
        first, last = np.array([shortest, self._longest]).view(np.int64) >> CELL_BITS
        self._offset = int(first)
        self._edges = (np.arange(first, last + 2) << CELL_BITS).view(float).copy()
        self._edges[0] = 0.0

    def kernel(self, point: Floats) -> Kernel:
        """The kernel at a point."""
        kernel = self._form.kernel(point)
        assert kernel is not None
        return kernel

    def parameters(self, point: Floats) -> dict[str, float]:
        """The parameters by name."""
        named = self._form.parameters(point)
        own = {"burst_size": named.pop("branching_ratio")}
        if self._exact:
            return own | {"burst_decay": named["decays[0]"]}
        return own | {f"burst_{name}": value for name, value in named.items() if name != "weight"}

    def point_of(self, kernel: Kernel) -> Floats:
        """The point that is nearest to any kernel."""
        if self._exponent and not isinstance(kernel, Omori):
            offset = median_delay(kernel) / (2 ** (1 / (self._exponent - 1)) - 1)
            kernel = Omori(weight=kernel.branching_ratio, exponent=self._exponent, offset=offset)
        return self._form.point_of(Model(immigration=Poisson(rate=self._unit), kernel=kernel))

    def table(self, point: Floats) -> Table:
        """The kernel within its band."""
        areas = self._areas(point, len(self._edges))
        ended = np.flatnonzero(areas >= areas[-1] - _NEGLIGIBLE * min(areas[-1], 1.0))
        cells = max(int(ended[0]) + 1, 2)
        edges, areas = self._edges[:cells], np.maximum.accumulate(areas[:cells])
        return Table(self._offset, edges, areas, np.r_[np.diff(areas) / np.diff(edges), 0.0])

    def derivatives(
        self, point: Floats, offspring: Floats, exposure: Floats
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood of the offspring in each cell, its gradient and its curvature.

        `exposure` is the sum of the marks of the immigrants whose window takes in the cell.
        """

        def masses(at: Floats) -> Floats:
            return np.maximum(np.diff(self._areas(at, len(offspring) + 1)), 0) + 1e-30

        here, steps = masses(point), 1e-4 * np.eye(len(point))
        slopes = np.array([np.log(masses(point + h) / masses(point - h)) / 2e-4 for h in steps])
        slopes = np.clip(slopes.reshape(len(point), len(here)), -50, 50)
        expected = exposure * here
        value = float(offspring @ np.log(here) - expected.sum())
        information = (slopes * (expected + offspring) / 2) @ slopes.T
        return value, slopes @ (offspring - expected), -information

    def improve(self, point: Floats, offspring: Floats, exposure: Floats) -> Floats:
        """The M-step, by Fisher scoring."""

        def objective(at: Floats) -> tuple[float, Floats, Floats]:
            return self.derivatives(at, offspring, exposure)

        return maximise(objective, point, self.bounds, 2, 1e-7).point if len(point) else point

    def _areas(self, point: Floats, count: int) -> Floats:
        return self.kernel(point).integral(self._edges[:count] / self._unit)
