"""A correction as arrays, which turns what a base filter gives into what the corrected law does."""

import math
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.filters._kernel_sums import kernel_of
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import CHUNK, Arrivals, Updates
from streamhawkes.filters.corrected import _passes as passes
from streamhawkes.filters.corrected._outlook import CorrectedOutlook, Shape, steady_grid
from streamhawkes.model import LEADING, PER_SIGNAL, Correction, Model, traits_of

STEPS = (0.015, 0.067)
"""The sizes of the steps at which a correction is learnt: one to settle, and one to follow."""

_SHAPES, _BOLDER, _MOST_STEP = 6, 3.0, 0.02
_NO_CODES, _NO_SQUARES, _NOTHING = np.empty(0, np.int64), np.empty((0, 0)), np.empty(0)

Pace: TypeAlias = tuple[float, Floats, Floats]


class Seen(NamedTuple):
    """What the correction needs of a base filter, for each event.

    Attributes:
        residuals: the base compensator over its gap, of all types together.
        levels: the same over a typical gap from just after it.
        heights: each type's intensity just before it; no columns without types.
    """

    residuals: Floats
    levels: Floats
    heights: Floats

    @classmethod
    def of(cls, arrivals: Arrivals, updates: Updates, outlook: Outlook, gap: float) -> "Seen":
        count = len(arrivals)
        levels = outlook.ahead(np.arange(count), np.full(count, gap))[0]
        if arrivals.codes is None:
            return cls(np.maximum(updates.residual, 0.0), levels, np.empty((count, 0)))
        heights = np.ascontiguousarray(outlook.by_type("intensity", 0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            spent = np.log(heights[np.arange(count), arrivals.codes]) - updates.log_score
        # An event that the base rules out has no score from which to tell, so its type's serves.
        spent = np.where(np.isfinite(spent), spent, updates.residual)
        return cls(np.where(arrivals.gaps > 0, np.maximum(spent, 0.0), 0.0), levels, heights)


def signals_of(model: Model, marks: Floats | None) -> Floats:
    """Marks as the correction sees them: in logs if the impact is a power. Empty if none."""
    if marks is None or model.impact is None:
        return _NOTHING
    return np.log(marks) if model.impact.form == "power" else np.array(marks, float)


class Passed(NamedTuple):
    """Events that have passed through a base filter, and through the memories of their streams."""

    arrivals: Arrivals
    updates: Updates
    outlook: Outlook
    heights: Floats
    features: tuple[Floats, Floats, Floats]


class Layer:
    """What the streams that follow one corrected model share.

    Attributes:
        weights: those of the model, as one matrix.
        blank: the memory of a stream that has seen nothing.
    """

    def __init__(self, model: Model) -> None:
        own = model.correction
        assert own is not None
        self._model, self._own, self._types = model, own, len(model.types)
        self._shape = Shape(
            np.r_[0.0, own.edges, math.inf], np.c_[[own.centres, own.scales], own.level].copy()
        )
        rows = [*own.weights, *(row for knot in own.type_weights for row in knot)]
        self.weights = np.ascontiguousarray(np.transpose(rows))
        self.blank = np.zeros(
            passes.FEATURES + len(self.weights) + passes.beyond_features(self._types)
        )
        self.blank[passes.FEATURES + np.array([0, passes.YOUTH, passes.YOUTH + 1])] = 1.0
        self._scale = math.exp(min(max(own.centres[1], -600), 600))

    def correction(self, weights: Floats) -> Correction:
        """The correction with other weights."""
        bins, width = len(self._own.weights), len(weights)
        by_type = weights[:, bins:].T.reshape(len(self._own.type_weights), self._types, width)
        changed = {"weights": weights[:, :bins].T.tolist(), "type_weights": by_type.tolist()}
        return Correction.model_validate(dict(self._own) | changed)

    def learning(self, size: float, half_life: float | None) -> tuple[Floats, Floats, Pace]:
        """What `score` needs to learn from the model's weights on, in steps of this size."""
        (width, columns), bins = self.weights.shape, len(self._own.weights)
        shapes = np.cos(math.pi * np.outer(np.arange(_SHAPES), np.arange(bins) + 0.5) / bins)
        # The constant matters most, and the slow averages vary little. Large steps in the other
        # weights only add noise.
        sizes = np.r_[_BOLDER * size, np.full(width - 1, min(size, _MOST_STEP))]
        for signal in range(len(self._own.centres)):
            sizes[LEADING + PER_SIGNAL * signal :][4:7] = _BOLDER * size
        pace = 0.5 ** (1 / half_life) if half_life else 1.0, sizes, shapes
        return self.weights.copy(), np.zeros((width, _SHAPES + columns - bins)), pace

    def learnt_gain(
        self, x: Floats, spans: Floats, heights: Floats, codes: Ints, size: float
    ) -> float:
        """The nats over the base of a learner that scores each gap before it learns from it."""
        weights, squares, pace = self.learning(size, 2000)
        memory, total = self.blank[None].copy(), 0.0
        for first in range(0, len(x), CHUNK):
            rows = slice(first, first + CHUNK)
            own, ends, each, kinds = x[rows], spans[rows], heights[rows], codes[rows]
            ones, slots = np.ones(len(own)), np.zeros(len(own), np.int64)
            out = passes.score(
                ones, kinds, np.array([ones, -ends[:, 1]]), each, (own, own, ends),
                self._shape.bounds, weights, slots, memory, 0, squares, pace,
            )[0]  # fmt: skip
            total += float((out[2] + ends[:, 1]).sum())
            if self._types:
                total -= float(np.log(each[np.arange(len(own)), kinds] / each.sum(axis=1)).sum())
        return total

    def remember(
        self, arrivals: Arrivals, taken: tuple[Updates, Outlook], rows: Floats, slots: Ints
    ) -> Passed:
        """Carry memories, which are the ends of these rows, over what the base has taken."""
        seen = Seen.of(arrivals, *taken, self._scale)
        return Passed(arrivals, *taken, seen.heights, self.features(arrivals, seen, rows, slots))

    def features(
        self, arrivals: Arrivals, seen: Seen, rows: Floats, slots: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """The same from what was seen of it: x before and after each event, and its gap."""
        return passes.remember(
            np.ascontiguousarray(arrivals.gaps), seen.residuals, seen.levels,
            signals_of(self._model, arrivals.marks), _codes(arrivals), self._shape.norms,
            self._types, slots, rows, rows.shape[1] - len(self.blank),
        )  # fmt: skip

    def score(
        self,
        passed: Passed,
        rows: Floats,
        slots: Ints,
        learning: tuple[Floats, Floats, Pace] | None = None,
        own_base: bool = True,
    ) -> tuple[Updates, Outlook]:
        """The corrected updates and outlook.

        `learning` has weights and their squared slopes, which change in place, and the pace.
        `own_base` says that the base filter has the model's parameters.
        """
        arrivals, base = passed.arrivals, passed.updates
        weights, squares, pace = learning or (
            self.weights,
            _NO_SQUARES,
            (1.0, _NOTHING, _NO_SQUARES),
        )
        out, each, tables = passes.score(
            np.ascontiguousarray(arrivals.gaps), _codes(arrivals),
            np.array([base.intensity, base.log_score]), passed.heights, passed.features,
            self._shape.bounds, weights, slots, rows, rows.shape[1] - len(self.blank),
            squares, pace,
        )  # fmt: skip
        out[2, ~base.scored] = 0.0
        later = tables.view if learning else partial(passes.tables_of, passed.features[1], weights)
        grid = self._grid if own_base else None
        outlook = CorrectedOutlook(
            passed.outlook, self._shape, later, self._scale, None, each, grid
        )
        return Updates(out[0], out[1], out[2], base.p_immigrant, base.scored), outlook

    def outlook(self, base: Outlook, rows: Floats) -> CorrectedOutlook:
        """The future of each of these memories, given the base's."""
        memories = rows[:, -len(self.blank) :]
        x = memories[:, passes.FEATURES :][:, : len(self.weights)].copy()
        tables, silences = partial(passes.tables_of, x, self.weights), memories[:, :2].T.copy()
        return CorrectedOutlook(base, self._shape, tables, self._scale, silences, None, self._grid)

    def silent(self, base: Outlook, rows: Floats, waits: Floats) -> Floats:
        """These memories after silences, given the base's outlook from before them."""
        memories = rows[:, -len(self.blank) :].copy()
        memories[:, passes.SPENT] += base.ahead(np.arange(len(waits)), waits)[0]
        memories[:, passes.WAITED] += waits
        return memories

    @cached_property
    def _grid(self) -> tuple[Floats, Floats] | None:
        rate = sum(traits_of(self._model.immigration).steady_rates or ())
        return steady_grid(rate, kernel_of(self._model.base)) if rate > 1e-200 else None


def _codes(arrivals: Arrivals) -> Ints:
    return _NO_CODES if arrivals.codes is None else np.ascontiguousarray(arrivals.codes)
