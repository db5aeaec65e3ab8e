"""Fitting a correction over a fitted model, which stays as it is.

The gaps make a Poisson regression and the types a multinomial one, so both are concave. Each has a
ridge, and a penalty on the differences between neighbouring bins or knots. The two are chosen by
holding out each quarter of the events in turn.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, InputError, Ints
from streamhawkes.filters import MAX_CANDIDATES, Arrivals, of_window, state_for
from streamhawkes.filters.corrected import KNOT_REACH, STEPS, Corrector, Seen, signals_of
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import FitResult
from streamhawkes.model import Correction, Model, feature_count

_SHARES = 1, 3, 6, 10, 20, 35, 55, 80, 110, 150, 200, 260, 330, 400, 480, 560, 640, 720, 790, 850
_EDGES = -np.log1p(-np.r_[_SHARES, 900, 940, 970, 990, 997] / 1000)
"""Quantiles of Exp(1), closer in its tails. Those of the residuals would close in on ticks."""

_KNOTS = 8
_LEAST_EVENTS, _MOST_EVENTS, _MOST_NUMBERS, _MOST_TYPES = 100, 200_000, 2e7, 50
_FOLDS, _ENOUGH = 4, 12_000
"""Folds are held out from the latest back, until they have had so many events."""

_RIDGES = 4.0 ** np.arange(5, -4, -1)
_SMOOTHING = 512.0
"""The first ratio of the penalty on differences to the ridge."""

_CLEARLY = 10.0
"""The held-out nats by which a weaker ridge must lose to end the search."""

_CONSTANT, _LAST_TYPE = 8.0, 4.0
"""These features are penalised as if they were so many times as large."""

_SURE, _WORTH = math.log(100), 0.002
"""What ``"auto"`` asks of a learner that scores each event before it sees it: nats in all, and an
event. Where the base is the truth, a learner ever gets that far ahead at most once in 100."""


class _Events(NamedTuple):
    """The gaps of a fit. Without types, `heights` has no columns."""

    x: Floats
    residuals: Floats
    gaps: Floats
    heights: Floats
    codes: Ints

    def part(self, rows: Ints) -> "_Events":
        return _Events(*(column[rows] for column in self))  # type: ignore[arg-type]


class _Regression(ABC):
    """A concave gain over the base, in weights by group, place and feature.

    Attributes:
        curvatures: roughly those of each group and place, for a feature that is always 1.
    """

    curvatures: Floats

    def __init__(self, events: _Events) -> None:
        self.x = events.x

    @abstractmethod
    def gains(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each event's gain, and the gradient of their sum."""

    def solve(self, ridge: float, smoothing: float, start: Floats | None) -> tuple[Floats, float]:
        """The penalised optimum, and its degrees of freedom.

        The Hessian is close to the curvatures times the features' second moments. L-BFGS works in
        the coordinates in which that, with the penalty, is the identity.
        """
        from scipy.optimize import minimize

        unit = np.eye(self.curvatures.shape[1])
        penalty = ridge * (unit + smoothing * np.diff(unit) @ np.diff(unit).T)
        sizes, axes = np.linalg.eigh(self.x.T @ self.x / len(self.x))
        bends = np.maximum(sizes, 0)[:, None] * self.curvatures[:, None]
        roots = np.linalg.inv(np.linalg.cholesky(bends[..., None] * unit + penalty))
        origin = np.zeros((*self.curvatures.shape, len(sizes))) if start is None else start

        def weights_at(point: Floats) -> Floats:
            moved = point.reshape(bends.shape)[:, :, None] @ roots
            return np.asarray(origin + moved[:, :, 0].transpose(0, 2, 1) @ axes.T)

        def loss(point: Floats) -> tuple[float, Floats]:
            weights = weights_at(point)
            (gains, slopes), pull = self.gains(weights), penalty @ weights
            turned = ((pull - slopes) @ axes).transpose(0, 2, 1)[..., None]
            return float((weights * pull).sum() / 2 - gains.sum()), (roots @ turned).ravel()

        options = {"maxiter": 80, "ftol": 2e-5, "gtol": 1e-3}
        found = minimize(loss, np.zeros(bends.size), jac=True, method="L-BFGS-B", options=options)
        return weights_at(found.x), float(((roots**2).sum(axis=2) * bends).sum())


class _Gaps(_Regression):
    def __init__(self, events: _Events) -> None:
        super().__init__(events)
        starts = np.r_[0.0, _EDGES]
        self._lengths = np.clip(events.residuals[:, None] - starts, 0, np.diff(starts, append=1e6))
        self._ending_bins = (
            np.arange(len(self.x)),
            np.searchsorted(_EDGES, events.residuals, "right"),
        )
        counts = np.bincount(self._ending_bins[1], minlength=len(starts))
        self.curvatures = ((counts + np.minimum(self._lengths.sum(axis=0), counts + 5)) / 2)[None]

    def gains(self, weights: Floats) -> tuple[Floats, Floats]:
        logs = np.minimum(self.x @ weights[0].T, 50)
        slopes = np.exp(logs)
        slopes *= -self._lengths
        gains = logs[self._ending_bins] + slopes.sum(axis=1) + self._lengths.sum(axis=1)
        slopes[self._ending_bins] += 1
        return gains, (slopes.T @ self.x)[None]


class _Types(_Regression):
    """The events are grouped by the knot below their gap, as only it and the next bear on them."""

    def __init__(self, events: _Events) -> None:
        super().__init__(events)
        places = np.clip((events.gaps + KNOT_REACH) / (2 * KNOT_REACH), 0, 1) * (_KNOTS - 1)
        knots = np.minimum(places.astype(int), _KNOTS - 2)
        shares = events.heights / events.heights.sum(axis=1, keepdims=True)
        self._groups, self.curvatures = [], np.zeros((shares.shape[1], _KNOTS))
        for knot in range(_KNOTS - 1):
            rows = np.flatnonzero(knots == knot)
            hats = np.array([knot + 1 - places[rows], places[rows] - knot])
            came = events.codes[rows], np.arange(len(rows))
            self._groups.append((rows, self.x[rows], hats, shares[rows].T.copy(), came))
            self.curvatures[:, knot : knot + 2] += (hats @ (shares * (1 - shares))[rows]).T / 2

    def gains(self, weights: Floats) -> tuple[Floats, Floats]:
        gains, slopes, types = np.empty(len(self.x)), np.zeros_like(weights), len(weights)
        for knot, (rows, x, hats, shares, came) in enumerate(self._groups):
            both = weights[:, knot : knot + 2].reshape(2 * types, -1) @ x.T
            logs = np.clip(both[::2] * hats[0] + both[1::2] * hats[1], -50, 50)
            misses = np.exp(logs) * shares
            totals = misses.sum(axis=0)
            gains[rows] = logs[came] - np.log(totals)
            misses /= -totals
            misses[came] += 1
            spread = (misses[:, None] * hats).reshape(2 * types, len(rows))
            slopes[:, knot : knot + 2] += (spread @ x).reshape(types, 2, -1)
        return gains, slopes


class _Choice(NamedTuple):
    """Penalties, each fold's weights under them, and each held-out event's gain."""

    ridge: float
    smoothing: float
    weights: list[Floats | None]
    gains: Floats


def _choose(folds: list[tuple[_Regression, _Regression]]) -> _Choice:
    """Relax the ridge until that clearly costs, and then try the smoothing each way."""

    def attempt(ridge: float, smoothing: float, before: _Choice) -> _Choice:
        found: list[Floats | None] = []
        gains = []
        for (fitted, held), start in zip(folds, before.weights, strict=True):
            found.append(weights := fitted.solve(ridge, smoothing, start)[0])
            gains.append(held.gains(weights)[0])
        return _Choice(ridge, smoothing, found, np.concatenate(gains))

    nothing = np.zeros(sum(len(held.x) for _, held in folds))
    best = last = _Choice(math.inf, _SMOOTHING, [None] * len(folds), nothing)
    for ridge in _RIDGES:
        last = attempt(ridge, _SMOOTHING, last)
        if last.gains.sum() > best.gains.sum():
            best = last
        elif last.gains.sum() < best.gains.sum() - _CLEARLY:
            break
    for ridge, smoothing in ((2, 1 / 8), (1 / 2, 8)) if best.ridge < math.inf else ():
        while 0.1 < best.smoothing < 1e4:
            tried = attempt(best.ridge * ridge, best.smoothing * smoothing, best)
            if not tried.gains.sum() > best.gains.sum() + 1:
                break
            best = tried
    return best


def corrected(result: FitResult, only_if_it_helps: bool) -> FitResult:
    """The result with a correction. Unless held-out events clearly gain, it is all zeros."""
    request, model = result.request, result.model
    if problem := _unfit(result):
        if only_if_it_helps:
            return result
        raise InputError(f"{problem}; leave out `correct`")
    request.progress("fitting the correction")
    blank, events = _events_of(model, request.sample)
    if only_if_it_helps and not _helps(Corrector(model.with_correction(blank)), events):
        return result
    scales = np.r_[_CONSTANT, np.ones(events.x.shape[1] - 1)]
    scales[feature_count(len(blank.centres), 0) :][: len(model.types)] = _LAST_TYPE
    events = events._replace(x=events.x * scales)
    everyone = np.arange(len(events.x))
    held = np.array_split(everyone, _FOLDS)[-math.ceil(_FOLDS * _ENOUGH / len(everyone)) :]
    folds = [(events.part(np.delete(everyone, rows)), events.part(rows)) for rows in held]
    found, freedom, gains = {}, 0.0, np.zeros(sum(map(len, held)))
    for kind in (_Gaps, _Types) if model.types else (_Gaps,):
        choice = _choose([(kind(fitted), kind(later)) for fitted, later in folds])
        if choice.gains.sum() > _SURE:
            weights, free = kind(events).solve(choice.ridge, choice.smoothing, choice.weights[-1])
            freedom, gains = freedom + free, gains + choice.gains
            if kind is _Gaps:
                found["weights"] = (weights[0] * scales).tolist()
            else:
                found["type_weights"] = (weights.transpose(1, 0, 2) * scales).tolist()
    model = model.with_correction(Correction.model_validate(dict(blank) | found))
    # Neighbours correlate, so the error is that of blocks.
    blocks = np.array([block.sum() for block in np.array_split(gains, 30)])
    error = float(blocks.std(ddof=1)) * math.sqrt(len(blocks)) / len(gains)
    return replace(
        result,
        model=model,
        log_likelihood=math.fsum(of_window(model, window) for window in request.windows),
        free_parameters=result.free_parameters + freedom,
        correction_gain=(float(gains.mean()), error),
    )


def _helps(layer: Corrector, events: _Events) -> bool:
    """Forward validation at every event: whether a correction that is learnt from zero gains."""
    spans = np.c_[np.zeros(len(events.x)), events.residuals, events.gaps]
    gains = (layer.learnt_gain(events.x, spans, events.heights, events.codes, s) for s in STEPS)
    return any(gain > max(_SURE, _WORTH * len(events.x)) for gain in gains)


def _unfit(result: FitResult) -> str | None:
    """Why these events can have no correction, if they cannot."""
    if (count := np.count_nonzero(result.request.sample.gaps)) < _LEAST_EVENTS:
        return f"too few events: {count} gaps, where a correction takes {_LEAST_EVENTS}"
    if (types := len(result.model.types)) > _MOST_TYPES:
        return f"there are {types} types, and the limit for a correction is {_MOST_TYPES}"
    return None


def _norm(values: Floats) -> tuple[float, float]:
    """The centre and the scale of a signal. One that never moves gets a scale of 1."""
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return float(values.mean()), float(values.std()) if values.std() > 1e-9 else 1.0


def _events_of(model: Model, sample: Sample) -> tuple[Correction, _Events]:
    """A correction of zeros that is standardised on the latest events, and their features."""
    types, signals = len(model.types), 2 + (model.impact is not None)
    width = feature_count(signals, types)
    if len(sample) > (most := min(_MOST_EVENTS, int(_MOST_NUMBERS / width))):
        sample = sample.between(len(sample) - most, len(sample))
    taken, values = [], []
    centre = float(np.log(sample.gaps[sample.gaps > 0]).mean())
    for number, window in enumerate(sample.windows):
        state = state_for(model, window, MAX_CANDIDATES)
        for chunk in Arrivals.of(model, window).chunks():
            seen = Seen.of(chunk, *state.take(chunk), math.exp(centre))
            taken.append((number, chunk, seen))
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.log([seen.levels, seen.residuals, chunk.gaps])
            values.append(np.array([*logs, signals_of(model, chunk.marks)][: 1 + signals]))
    level, *norms = map(_norm, np.hstack(values))
    norms[1] = centre, norms[1][1]
    zeros = (0.0,) * width
    blank = Correction(
        edges=tuple(_EDGES.tolist()),
        centres=tuple(mean for mean, _ in norms),
        scales=tuple(scale for _, scale in norms),
        level=level,
        weights=(zeros,) * (len(_EDGES) + 1),
        type_weights=((zeros,) * types,) * (_KNOTS if types else 0),
    )
    layer, parts = Corrector(model.with_correction(blank)), []
    memories = np.tile(layer.blank, (len(sample.windows), 1))
    for number, chunk, seen in taken:
        x, _, spans = layer.features(chunk, seen, memories, np.full(len(chunk), number))
        codes = np.zeros(len(chunk), np.int64) if chunk.codes is None else chunk.codes
        kept = (chunk.gaps > 0) & np.isfinite(seen.residuals)
        if types:
            kept &= seen.heights[np.arange(len(chunk)), codes] > 0
        parts.append(
            [column[kept] for column in (x, seen.residuals, spans[:, 2], seen.heights, codes)]
        )
    return blank, _Events(*map(np.concatenate, zip(*parts, strict=True)))
