"""Covariates in a fit: which effects the events can show, and the rate that those scale.

Time is cut into pieces within which neither the rate nor any covariate changes. Given each event's
chance of being an immigrant, the effects are a Poisson regression on those pieces.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.events import WORDS, Covariates, Window, not_a_number, value_of
from streamhawkes.filters import MEAN, IndependentPosterior, factors_at
from streamhawkes.fit._optimise import Derivatives, join_bounds, maximise
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general._problem import Expectation, ImmigrationPart, Problem, RatePart
from streamhawkes.fit.inference import FitResult
from streamhawkes.fit.kernels import Form
from streamhawkes.model import MOST_LOG_FACTOR, Effect, Model, Rate, named_coefficients, steps_of

_MOST_CATEGORIES = 50
_REACH = 50.0
"""The most by which one effect may move the log of the rate, over all its values."""

_COLLINEAR, _NEARLY_COLLINEAR = 1e-8, 0.01
"""Shares of a column's variance that the rate's steps and the columns before it leave open."""

_UNKNOWN = 0.05
"""A covariate that is not known for more than this share of the time deserves a warning."""


class Pieces(NamedTuple):
    """The observed time of some windows, cut wherever the rate or a covariate changes.

    Attributes:
        lengths, bins: each piece's length, and its step of the rate.
        values: what each column holds in it; nan before its first value.
        of_events: the piece that each scored event lies in, or ends.
    """

    lengths: Floats
    bins: Ints
    values: Floats
    of_events: Ints

    @classmethod
    def of(cls, windows: list[Window], rate: Rate, half_lives: Mapping[str, float]) -> "Pieces":
        parts, count = [], 0
        for window in windows:
            known = _covariates(window).faded(half_lives)
            steps = steps_of(rate).shifted(window.origin_ns / 1e9)
            edges = known.edges(steps, window.start, window.end)
            values = known.held[np.searchsorted(known.times, edges[:-1], "right")]
            of_events = count + np.searchsorted(edges, window.scored) - 1
            parts.append(
                (np.diff(edges), steps.bins((edges[:-1] + edges[1:]) / 2), values, of_events)
            )
            count += len(edges) - 1
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Design:
    """The effects that a request's covariates can show, and their coefficients as arrays.

    Attributes:
        spreads: the standard deviation of each one's value over time.
        notes: what the user should know, such as which columns were left out.
    """

    def __init__(self, request: Request, rate: Rate) -> None:
        self._request, self._rate, self.types = request, rate, request.windows[0].types
        self._names = _covariates(request.windows[0]).names
        self._whole = pieces = Pieces.of(request.windows, rate, request.half_lives)
        self.notes: list[str] = []
        if request.held_effects:
            self.effects = list(request.held_effects)
            self.spreads = np.ones(len(self.effects))
            return
        found = [effect for k in range(len(self._names)) for effect in self._candidates(k, pieces)]
        self.effects, self.spreads = self._separable(found, pieces)

    def coefficients(self, values: Mapping[str, float], default: float) -> Floats:
        """Some of them by name, as a row for each type, in spreads."""
        named = named_coefficients(self.with_coefficients(np.zeros(self.shape)), self.types)
        given = np.reshape([values.get(name, default) for name in named], self.shape[::-1])
        return np.asarray(given.T * self.spreads)

    def held(self) -> Floats:
        """The coefficients that are fixed; nan for the others."""
        request = self._request
        held = named_coefficients(request.held_effects, self.types)
        return self.coefficients({**request.fixed, **held}, math.nan)

    def reach(self) -> Floats:
        """The limit on each coefficient, in spreads."""
        widths = [1.0 if e.high is None or e.low is None else e.high - e.low for e in self.effects]
        return np.broadcast_to(_REACH * self.spreads / widths, self.shape)

    def with_coefficients(self, coefficients: Floats) -> tuple[Effect, ...]:
        """The effects, from a row of coefficients for each type."""
        columns = (coefficients / self.spreads).T.tolist()
        return tuple(
            effect.model_copy(update={"coefficient": tuple(each) if self.types else each[0]})
            for effect, each in zip(self.effects, columns, strict=True)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return max(len(self.types), 1), len(self.effects)

    def on(self, sample: Sample) -> tuple[Pieces, Floats]:
        """A sample's pieces, and a row for each effect with its value in each, in spreads."""
        request, pieces = self._request, self._whole
        if sample is not request.sample:
            pieces = Pieces.of(sample.windows, self._rate, request.half_lives)
        return pieces, self._centred(self.effects, pieces) / self.spreads[:, None]

    def noted(self, result: FitResult) -> FitResult:
        """A result with the notes as its first warnings."""
        self._request.log(*self.notes)
        return replace(result, warnings=(*self.notes, *result.warnings))

    def _candidates(self, column: int, pieces: Pieces) -> Iterator[Effect]:
        """One effect for a number; for text, one for each category but the commonest."""
        name, windows = self._names[column], self._request.windows
        known = ~np.isnan(pieces.values[:, column])
        values, lengths = pieces.values[known, column], pieces.lengths[known]
        if not len(values):
            self._leave_out(
                f"the covariate {name!r} has no value before the events end", name,
                "; check its times, their zone and its keys",
            )  # fmt: skip
            return
        if (share := 1 - lengths.sum() / pieces.lengths.sum()) > _UNKNOWN:
            self.notes.append(
                f"the covariate {name!r} is not known for {share:.0%} of the time, and has no "
                "effect there; check its times and its keys"
            )
        half_life = self._request.half_lives.get(name)
        stale_after = None if half_life else _stale_after(windows, column)
        common = {"column": name, "coefficient": 0.0, "stale_after": stale_after}
        if values.min() == values.max():
            self._leave_out(f"the covariate {name!r} never changes while events are observed", name)
        elif values.max() < WORDS:
            limits = {"low": float(values.min()), "high": float(values.max())}
            centre = float(np.average(values, weights=lengths))
            yield Effect.model_validate(
                common | limits | {"centre": centre, "half_life": half_life}
            )
        else:
            for text, share in _categories(name, values, lengths, windows)[1:]:
                yield Effect.model_validate(common | {"category": text, "centre": share})

    def _separable(self, effects: list[Effect], pieces: Pieces) -> tuple[list[Effect], Floats]:
        """Those that the rate's steps and the effects before them do not explain."""
        rows, weights = self._centred(effects, pieces), pieces.lengths / pieces.lengths.sum()
        products = (rows * weights) @ rows.T
        spreads, exposure = np.sqrt(products.diagonal()), np.bincount(pieces.bins, weights)
        sums = np.reshape(
            [np.bincount(pieces.bins, row * weights) for row in rows], (-1, len(exposure))
        )
        left = (products - sums / np.maximum(exposure, 1e-300) @ sums.T) / np.outer(
            spreads, spreads
        )
        kept: list[int] = []
        for k, effect in enumerate(effects):
            slopes = np.linalg.solve(left[np.ix_(kept, kept)], left[kept, k])
            share = left[k, k] - slopes @ left[kept, k]
            others = [
                repr(effects[j].name) for j, s in zip(kept, slopes, strict=True) if abs(s) > 0.05
            ]
            cause = " and ".join(others) or "the steps of the rate"
            if share < _COLLINEAR:
                self._leave_out(f"the covariate {effect.name!r} follows from {cause}", effect.name)
                continue
            if share < _NEARLY_COLLINEAR:
                self.notes.append(
                    f"the covariate {effect.name!r} nearly follows from {cause}, so their separate "
                    "effects are unsure; leave one out"
                )
            kept.append(k)
        return [effects[k] for k in kept], spreads[kept]

    def _leave_out(self, reason: str, name: str, remedy: str = "") -> None:
        self.notes.append(f"{reason}, so {name!r} is left out{remedy}")

    def _centred(self, effects: Sequence[Effect], pieces: Pieces) -> Floats:
        rows = np.empty((len(effects), len(pieces.lengths)))
        for row, effect in zip(rows, effects, strict=True):
            held = pieces.values[:, self._names.index(effect.column)]
            values = held if effect.category is None else held == value_of(effect.category)
            row[:] = np.where(np.isnan(held), 0.0, values - effect.centre)
        return rows


class ScaledRate(RatePart):
    """A rate under covariates.

    A point has the rate's coordinates, then each free coefficient times its covariate's spread.
    The statistics are the expected immigrants in each step of the rate, and then in each piece.
    """

    def __init__(self, sample: Sample, plain: RatePart, design: Design) -> None:
        vars(self).update(vars(plain))
        self._plain, self._design, self._cut = plain, design, len(plain.bounds[0])
        self._pieces, self._rows = design.on(sample)
        self._last: tuple[Floats, Floats, Floats] | None = None
        (self._held,) = design.held()
        self._free = np.isnan(self._held)
        self._reach = design.reach()[0, self._free]
        self.bounds = join_bounds(plain.bounds, (-self._reach, self._reach))

    @property
    def free_steps(self) -> int:
        """How many of the coordinates are the rate's."""
        return self._cut

    def rates(self, point: Floats) -> Floats:
        return self._plain.rates(point[: self._cut])

    def effects(self, point: Floats) -> tuple[Effect, ...]:
        return self._design.with_coefficients(self._coefficients(point)[None])

    def parameters(self, point: Floats) -> dict[str, float]:
        return super().parameters(point) | named_coefficients(self.effects(point), ())

    def point_of(self, model: Model) -> Floats:
        (known,) = self._design.coefficients(named_coefficients(model.effects, ()), 0.0)
        return np.hstack([self._plain.point_of(model), known[self._free]])

    def outside(self, point: Floats) -> tuple[Floats, float]:
        """The rate at each scored event, and its integral over all windows."""
        factors, due = self._at(point)
        return self.rates(point)[self.bins] * factors[self._pieces.of_events], float(due.sum())

    def count(self, p_immigrant: Floats) -> Floats:
        by_piece = np.bincount(self._pieces.of_events, p_immigrant, len(self._pieces.lengths))
        return np.hstack([super().count(p_immigrant), by_piece])

    def expect(self, point: Floats, excitations: list[Floats]) -> Expectation:
        found = IndependentPosterior.of(*self.outside(point), np.concatenate(excitations))
        return Expectation(found.value, found.p_offspring, self.count(found.p_immigrant))

    def gradient(self, point: Floats, counts: Floats, /) -> Floats:
        (by_step, by_piece), (_, due) = np.split(counts, [len(self.exposure)]), self._at(point)
        of_rates = by_step - np.bincount(self._pieces.bins, due, len(by_step))
        return np.hstack([of_rates[self._scale.free], (self._rows @ (by_piece - due))[self._free]])

    def improve(self, point: Floats, counts: Floats, /) -> Floats:
        """The best effects for the present rate, and then the best rate for those."""
        pieces, rows, of_rate = self._pieces, self._rows[self._free], point[: self._cut]
        by_step, by_piece = np.split(counts, [len(self.exposure)])

        def regression(coefficients: Floats) -> Derivatives:
            factors, due = self._at(np.r_[of_rate, coefficients])
            value = float(by_piece @ np.log(factors) - due.sum())
            return value, rows @ (by_piece - due), -(rows * due) @ rows.T

        best = maximise(regression, point[self._cut :], (-self._reach, self._reach), 5).point
        lengths = pieces.lengths * self._at(np.r_[of_rate, best])[0]
        exposure = np.bincount(pieces.bins, lengths, len(by_step))
        return np.hstack([self._scale.point(by_step / np.maximum(exposure, 1e-300)), best])

    def _coefficients(self, point: Floats) -> Floats:
        coefficients = self._held.copy()
        coefficients[self._free] = point[self._cut :]
        return np.asarray(coefficients)

    def _at(self, point: Floats) -> tuple[Floats, Floats]:
        """Each piece's factor, and the immigrants that are due in it. A gradient asks again."""
        if self._last is None or not np.array_equal(self._last[0], point):
            pieces, factors = self._pieces, factors_from(self._coefficients(point), self._rows)
            due = self.rates(point)[pieces.bins] * pieces.lengths * factors
            self._last = point.copy(), factors, due
        return self._last[1:]


class ScaledProblem(Problem):
    """A problem whose models have effects. Its coordinates begin with those of the rate."""

    def __init__(
        self, sample: Sample, immigration: ImmigrationPart, kernel: Form, rate: ScaledRate
    ) -> None:
        super().__init__(sample, immigration, kernel)
        self._rate = rate
        self.separate = rate.free_steps if immigration is rate else 0

    def model(self, point: Floats) -> Model:
        effects = self._rate.effects(point[: len(self._rate.bounds[0])])
        return super().model(point).model_copy(update={"effects": effects})


def exposure_under(model: Model, windows: list[Window], rate: Rate) -> Floats:
    """The integral of a model's factor over each step of a rate; with types, of their mean one."""
    exposure = np.zeros(len(steps_of(rate).rates))
    for window in windows:
        steps = steps_of(rate).shifted(window.origin_ns / 1e9)
        edges = _covariates(window).edges(steps, window.start, window.end)
        factors, _ = factors_at(model, window.covariates, edges, window.origin_ns)
        areas = factors[1:, MEAN].mean(axis=1) * np.diff(edges)
        exposure += np.bincount(steps.bins((edges[:-1] + edges[1:]) / 2), areas, len(exposure))
    return exposure


def factors_from(coefficients: Floats, rows: Floats) -> Floats:
    """The factor in each piece, from what `Design.on` gives."""
    return np.asarray(np.exp((coefficients @ rows).clip(-MOST_LOG_FACTOR, MOST_LOG_FACTOR)))


def _covariates(window: Window) -> Covariates:
    if window.covariates is None:
        raise InputError("only some realisations have covariates; give them for all or none")
    return window.covariates


def _categories(
    name: str, values: Floats, lengths: Floats, windows: list[Window]
) -> list[tuple[str, float]]:
    """Each text with its share of the time, the commonest first."""
    words = {v: text for w in windows for v, text in _covariates(w).words.get(name, {}).items()}
    distinct, which = np.unique(values, return_inverse=True)
    if 2 * np.count_nonzero(values < WORDS) > len(values) or (
        np.count_nonzero(distinct < WORDS) > _MOST_CATEGORIES
    ):
        raise InputError(not_a_number(name, words.get(distinct[-1], "text")))
    if len(distinct) > _MOST_CATEGORIES:
        raise InputError(
            f"the covariate {name!r} has {len(distinct):,} different texts, and the limit is "
            f"{_MOST_CATEGORIES}; group them, or choose other columns with `covariate`"
        )
    shares = np.bincount(which, lengths) / lengths.sum()
    texts = [words.get(value, repr(value).removesuffix(".0")) for value in distinct.tolist()]
    return [(texts[k], float(shares[k])) for k in np.argsort(-shares, kind="stable")]


def _stale_after(windows: list[Window], column: int) -> float | None:
    """Twice the longest that a value stood before the next one came, while events were observed."""
    longest = 0.0
    for window in windows:
        known = _covariates(window)
        first, last = np.searchsorted(known.times, [window.start, window.end])
        rows = slice(max(first - 1, 0), last + 1)
        times = known.times[rows][~np.isnan(known.values[rows, column])]
        longest = max(longest, float(np.diff(times).max(initial=0)))
    return 2 * longest or None
