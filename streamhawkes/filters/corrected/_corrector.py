"""A correction as arrays: it turns the results of the base model's filter into corrected ones."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes.filters._factors import AFTER
from streamhawkes.filters._kernel_sums import kernel_of
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._updates import CHUNK, Arrivals, Updates
from streamhawkes.filters.corrected import _features, _scores
from streamhawkes.filters.corrected._either import EitherOutlook
from streamhawkes.filters.corrected._features import END, FAST, FEATURES, GAP, SPENT, SQUARE, WAITED
from streamhawkes.filters.corrected._outlook import CorrectedOutlook, Shape, steady_grid
from streamhawkes.filters.corrected._scores import Learning, Pace
from streamhawkes.model import LEADING, PER_SIGNAL, Correction, Model, traits_of

STEPS = (0.015, 0.067)
"""The sizes of the steps at which a correction is learnt: one to settle, and one to follow."""

_SHAPES, _BOLDER, _MOST_STEP = 6, 3.0, 0.02
_NO_CODES, _NO_ROWS, _NOTHING = np.empty(0, np.int64), np.empty((0, 0)), np.empty(0)
_FROZEN = Learning(_NO_ROWS, _NO_ROWS, Pace(1.0, _NOTHING, _NO_ROWS))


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
        if arrivals.factors is not None:
            outlook = outlook.scaled(arrivals.factors[:, AFTER])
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


class Corrector:
    """What the streams that follow one corrected model share.

    Attributes:
        weights: those of the model, as one matrix.
        blank: the memory of a stream that has seen nothing.
        intensities: where a memory has the types' last intensities.
        shape_of_moves: that of a learner's moves from the weights.
    """

    def __init__(self, model: Model) -> None:
        given = model.correction
        assert given is not None
        self._model, self._given, self._types = model, given, len(model.types)
        self._shape = Shape(
            np.r_[0.0, given.edges, math.inf],
            np.c_[[given.centres, given.scales], given.level].copy(),
        )
        rows = [*given.weights, *(row for knot in given.type_weights for row in knot)]
        self.weights = np.ascontiguousarray(np.transpose(rows))
        self.blank = _features.blank_memory(len(self.weights), self._types)
        self._scale = math.exp(min(max(given.centres[GAP], -600), 600))
        self.intensities = _features.intensities_of(len(self.weights), self._types)
        bins = len(given.weights)
        self._shapes = np.cos(math.pi * np.outer(np.arange(_SHAPES), np.arange(bins) + 0.5) / bins)
        self.shape_of_moves = _SHAPES + len(rows) - bins, len(self.weights)

    def correction(self, moves: Floats) -> Correction:
        """The correction after a learner's moves."""
        weights = self.weights.copy()
        _scores.add_moved(weights, moves.T.copy(), self._shapes)
        bins, width = len(self._given.weights), len(weights)
        by_type = weights[:, bins:].T.reshape(len(self._given.type_weights), self._types, width)
        changed = {"weights": weights[:, :bins].T.tolist(), "type_weights": by_type.tolist()}
        return Correction.model_validate(dict(self._given) | changed)

    def moves_to(self, weights: Floats) -> Floats:
        """The moves that have led a learner to these weights."""
        of_bins, of_types = np.vsplit((weights - self.weights).T, [self._shapes.shape[1]])
        return np.vstack([np.linalg.lstsq(self._shapes.T, of_bins, rcond=1e-9)[0], of_types])

    def pace(self, size: float, half_life: float | None) -> Pace:
        """That of learning in steps of this size."""
        # The constant matters most, and the slow averages vary little. Large steps in the other
        # weights only add noise.
        sizes = np.r_[_BOLDER * size, np.full(len(self.weights) - 1, min(size, _MOST_STEP))]
        for signal in range(len(self._given.centres)):
            sizes[LEADING + PER_SIGNAL * signal :][FAST:SQUARE] = _BOLDER * size
        return Pace(0.5 ** (1 / half_life) if half_life else 1.0, sizes, self._shapes)

    def learnt_gain(
        self, x: Floats, spans: Floats, heights: Floats, codes: Ints, size: float
    ) -> float:
        """The nats over the base of a learner that scores each gap before it learns from it."""
        moves, squares = np.zeros((2, *self.shape_of_moves))
        learning = Learning(moves, squares, self.pace(size, 2000))
        memory, total = self.blank[None].copy(), 0.0
        for first in range(0, len(x), CHUNK):
            rows = slice(first, first + CHUNK)
            each, kinds, residuals = heights[rows], codes[rows], spans[rows, END]
            ones, slots = np.ones(len(each)), np.zeros(len(each), np.int64)
            _, _, log_score = _scores.score(
                gaps=ones, codes=kinds, base_intensity=ones, base_score=-residuals, heights=each,
                features=(x[rows], x[rows], spans[rows]), bounds=self._shape.bounds,
                weights=self.weights, slots=slots, rows=memory, learning=learning,
            )[0]  # fmt: skip
            total += float((log_score + residuals).sum())
            if self._types:
                total -= float(np.log(each[np.arange(len(each)), kinds] / each.sum(axis=1)).sum())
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
        """Carry the memories over events. Returns x before and after each, and its span."""
        return _features.remember(
            gaps=np.ascontiguousarray(arrivals.gaps), residuals=seen.residuals, levels=seen.levels,
            marks=signals_of(self._model, arrivals.marks), codes=_codes(arrivals),
            norms=self._shape.norms, width=len(self.weights), types=self._types,
            slots=slots, rows=rows,
        )  # fmt: skip

    def score(self, passed: Passed, rows: Floats, slots: Ints) -> tuple[Updates, Outlook]:
        """The corrected updates and outlook."""
        (intensity, residual, log_score), each, _ = self._score(passed, rows, slots, _FROZEN)
        base, later = passed.updates, partial(_scores.tables_of, passed.features[1], self.weights)
        outlook = CorrectedOutlook(
            passed.outlook, self._shape, later, self._scale, befores=each, grid=self._grid
        )
        return Updates(intensity, residual, log_score, base.p_immigrant, base.scored), outlook

    def rescore(
        self, passed: Passed, rows: Floats, slots: Ints, learning: Learning | None
    ) -> tuple[Floats, Floats, Floats]:
        """What `_scores.score` gives for one expert of a learner, which may make no moves."""
        results, each, moved = self._score(passed, rows, slots, learning or _FROZEN)
        return results, each, moved if learning else np.zeros((len(slots), self.shape_of_moves[0]))

    def learnt_outlook(
        self,
        given: Passed,
        learnt: Passed,
        on_learnt: NDArray[np.bool_],
        moved: Floats,
        intensities: Floats,
    ) -> CorrectedOutlook:
        """The future after events, each over the given base or a learnt one, from `rescore`."""

        def later() -> Floats:
            x = np.where(on_learnt[:, None], learnt.features[1], given.features[1])
            tables = _scores.tables_of(x, self.weights)
            _scores.add_moved(tables, moved, self._shapes)
            return tables

        over = partial(
            CorrectedOutlook,
            shape=self._shape,
            tables=later,
            scale=self._scale,
            befores=intensities,
        )
        if on_learnt.all():
            return over(learnt.outlook)
        if not on_learnt.any():
            return over(given.outlook, grid=self._grid)
        either = EitherOutlook(given.outlook, learnt.outlook, on_learnt)
        return over(either, grid=self._grid, off_grid=on_learnt)

    def _score(
        self, passed: Passed, rows: Floats, slots: Ints, learning: Learning
    ) -> tuple[Floats, Floats, Floats]:
        arrivals, base = passed.arrivals, passed.updates
        results, each, moved = _scores.score(
            gaps=np.ascontiguousarray(arrivals.gaps), codes=_codes(arrivals),
            base_intensity=base.intensity, base_score=base.log_score, heights=passed.heights,
            features=passed.features, bounds=self._shape.bounds, weights=self.weights,
            slots=slots, rows=rows, learning=learning,
        )  # fmt: skip
        _, _, log_score = results
        log_score[~base.scored] = 0.0
        return results, each, moved

    def outlook(self, base: Outlook, rows: Floats) -> CorrectedOutlook:
        """The future of each of these memories, given the base's."""
        memories = rows[:, -len(self.blank) :]
        x = memories[:, FEATURES:][:, : len(self.weights)].copy()
        tables, silences = partial(_scores.tables_of, x, self.weights), memories.T[:FEATURES].copy()
        return CorrectedOutlook(base, self._shape, tables, self._scale, silences, grid=self._grid)

    def silent(self, base: Outlook, rows: Floats, waits: Floats) -> Floats:
        """These memories after silences, given the base's outlook from before them."""
        memories = rows[:, -len(self.blank) :].copy()
        memories[:, SPENT] += base.ahead(np.arange(len(waits)), waits)[0]
        memories[:, WAITED] += waits
        return memories

    @cached_property
    def _grid(self) -> tuple[Floats, Floats] | None:
        rate = sum(traits_of(self._model.immigration).steady_rates or ())
        return steady_grid(rate, kernel_of(self._model.base)) if rate > 1e-200 else None


def _codes(arrivals: Arrivals) -> Ints:
    return _NO_CODES if arrivals.codes is None else np.ascontiguousarray(arrivals.codes)
