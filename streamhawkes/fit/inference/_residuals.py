"""A model's residuals, and the laws that their statistics have once the model is fitted to them.

A fit moves the model towards the events, which shrinks both statistics. To first order it takes
from each its regression on the scores (Durbin, 1973), so the null laws need no refits: only one
more pass for each direction in which the parameters were free to move.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.periodogram import f_tail
from streamhawkes.events import Window
from streamhawkes.filters import filter_window, of_window
from streamhawkes.fit._sample import Sample
from streamhawkes.model import Model

_MOST_EVENTS, _MOST_WINDOWS = 5000, 150
_CELLS, _DRAWS = 100, 4000
_STEP = 1e-5

_GROUPS = 8
"""A list of parameters moves in at most so many directions. The tests feel little but its level."""

_ESTIMATED = (
    "rate", "rates", "weight", "weights", "decays", "exponent", "offset", "taper", "shape", "scale",
    "coefficient", "mark_shape", "background",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each scored event's residual, type and log score, over all realisations.

    A realisation's last gap is cut off by its end, and long gaps are the likeliest to be. Left out,
    they would make the others look short. So each is added to the first gap of the next
    realisation: on the compensator's scale, that joins them into one Poisson process.
    """

    values: Floats
    codes: Ints
    scores: Floats

    @classmethod
    def of(cls, model: Model, windows: list[Window]) -> "Residuals":
        parts = [_rows(model, w, closed=k < len(windows)) for k, w in enumerate(windows, 1)]
        values, codes, scores, real = map(np.concatenate, zip(*parts, strict=True))
        if real.all():
            return cls(values, codes, scores)
        joined = np.empty(len(values))
        for code in np.unique(codes):
            of_type = codes == code
            joined[of_type & real] = _carried(values[of_type], real[of_type])
        return cls(joined[real], codes[real], _carried(scores, real))

    @property
    def by_type(self) -> Ints:
        """The order that puts each type's together. Those of different types overlap in time."""
        return np.argsort(self.codes, kind="stable")

    @property
    def uniforms(self) -> Floats:
        """1 - exp(-residual), type by type."""
        return -np.expm1(-self.values[self.by_type])


def _rows(model: Model, window: Window, closed: bool) -> tuple[Any, ...]:
    """If `closed`, an event of each type is put at the end, to measure the gaps cut off there."""
    count, skip, codes = len(window.scored), window.history, window.codes
    # Under a correction, residuals are for the gaps of all types together, and a tie has none.
    pooled = codes is None or model.correction is not None
    added = closed * (window.tail > 0 if pooled else len(window.types))
    whole = window
    if added:
        mark = model.impact.marks[0] if model.impact else 0.0
        whole = replace(
            window,
            times=np.append(window.times, np.full(added, window.end)),
            codes=None if codes is None else np.append(codes, np.arange(added)),
            marks=None if window.marks is None else np.r_[window.marks, [mark] * added],
        )
    updates = filter_window(model, whole)
    values, scores = updates.residual[skip:], updates.log_score[skip:].copy()
    scores[count:] = -values[count:]
    if added > 1:
        scores[count:] = (of_window(model, window) - math.fsum(scores[:count])) / added
    kinds = np.zeros(len(values), np.int64) if whole.codes is None else whole.codes[skip:]
    real = np.arange(len(values)) < count
    if pooled and codes is not None:
        kinds, real = 0 * kinds, real & (whole.gaps[skip:] > 0)
    return values, kinds, scores, real


def _carried(values: Floats, real: Any) -> Floats:
    """The real entries, each with the others that come just before it added on."""
    return np.asarray(np.bincount(np.cumsum(real) - real, values)[: real.sum()], float)


def ks_distance(uniforms: Floats) -> float:
    """The Kolmogorov-Smirnov distance from the uniform law."""
    excess = np.sort(uniforms) - np.arange(len(uniforms)) / len(uniforms)
    return float(max(excess.max(), 1 / len(uniforms) - excess.min()))


def ljung_box(values: Floats, lags: int) -> float:
    """The Ljung-Box statistic."""
    count, centred = len(values), values - values.mean()
    variance = centred @ centred
    if variance == 0:
        return 0.0
    terms = ((centred[k:] @ centred[:-k] / variance) ** 2 / (count - k) for k in range(1, lags + 1))
    return float(count * (count + 2) * sum(terms))


def default_lags(count: int) -> int:
    return min(20, max(1, count // 5))


def first_events(sample: Sample) -> list[Window]:
    """The first events, as many as bounded work allows."""
    if len(sample) <= _MOST_EVENTS and len(sample.windows) <= _MOST_WINDOWS:
        return sample.windows
    last = min(_MOST_EVENTS, sample.edges[min(_MOST_WINDOWS, len(sample.windows))])
    return sample.between(0, max(int(last), 1)).windows


class FittedLaws:
    """The null laws of the two statistics, where the model was fitted to the tested events.

    Args:
        model: the estimate.
        windows: events on which to measure the effect of fitting.
        held: the values of parameters that were not estimated.
        share: the tested events' share of those that were fitted.
    """

    def __init__(
        self, model: Model, windows: list[Window], held: Collection[float], share: float = 1.0
    ) -> None:
        here = Residuals.of(model, windows)
        self._uniforms, count = here.uniforms, len(here.values)
        with np.errstate(invalid="ignore"):
            moved = [
                Residuals.of(near, windows).scores - here.scores for near in _nearby(model, held)
            ]
        scores = np.reshape(moved, (-1, count)).T / _STEP
        sizes = np.linalg.norm(scores, axis=0)
        usable = np.isfinite(sizes) & (sizes > 1e-2)
        axes, lengths, _ = np.linalg.svd(scores[:, usable] / sizes[usable], full_matrices=False)
        # A residual spans all the events since the last of its own type.
        totals = np.cumsum(axes[:, lengths > 1e-3], axis=0)
        spans = [np.diff(totals[here.codes == c], axis=0, prepend=0) for c in np.unique(here.codes)]
        self._scores = np.vstack(spans) * math.sqrt(share / count)

    def ks(self, distance: float, count: int) -> float:
        """The p-value, from draws of the limiting Gaussian process; at least one in 4,001."""
        grid = np.arange(1, _CELLS) / _CELLS
        shared = ((self._uniforms < grid[:, None]) - grid[:, None]) @ self._scores
        bridge = np.minimum.outer(grid, grid) - np.outer(grid, grid)
        variances, axes = np.linalg.eigh(bridge - shared @ shared.T)
        paths = _normals() @ (axes * np.sqrt(np.maximum(variances, 0))).T
        # A grid misses the peaks between its points by Siegmund's constant, and so do few events.
        peaks = np.abs(paths).max(axis=1) + 0.5826 / math.sqrt(_CELLS) - 1 / (6 * math.sqrt(count))
        return (1 + np.count_nonzero(peaks >= distance * math.sqrt(count))) / (1 + _DRAWS)

    def ljung_box(self, statistic: float, lags: int) -> float:
        """The p-value, from the scaled chi-squared law that has the right mean and variance."""
        centred = (self._uniforms - 0.5) * math.sqrt(12)
        lagged = range(1, min(lags, len(centred) - 1) + 1)
        shared = np.array([(centred[k:] * centred[:-k]) @ self._scores[k:] for k in lagged])
        # What the products share with the scores by chance alone.
        noise = float(np.sum(self._scores**2))
        lost = np.linalg.svd(shared, compute_uv=False) ** 2 - noise * lags / max(shared.shape[1], 1)
        weights = np.r_[1 - np.clip(lost, 0, 0.99), np.ones(lags - len(lost))]
        return f_tail(statistic / weights.sum(), weights.sum() ** 2 / (weights @ weights))


def is_optimum(model: Model, windows: list[Window]) -> bool:
    """Whether the model was fitted to these very events: their likelihood is flat around it."""
    limit = 0.003 * math.sqrt(sum(len(window.times) for window in windows)) * 2 * _STEP
    for pair in zip(_nearby(model, ()), _nearby(model, (), -_STEP), strict=True):
        above, below = (math.fsum(of_window(near, window) for window in windows) for near in pair)
        if not abs(above - below) < limit:
            return False
    return True


def _nearby(model: Model, held: Collection[float], step: float = _STEP) -> Iterator[Model]:
    """The model, moved a little in each free direction. Equal values, as shared decays, are one."""
    content = model.model_dump(exclude={"linear"})
    for part, name in _places(content | {"correction": None}):
        given, values = part[name], np.array(part[name], float)
        distinct = np.array([*dict.fromkeys(values[values != 0].tolist())])
        free = distinct[~np.isclose(distinct[:, None], [*held], 1e-12, 0).any(axis=1)]
        for group in np.array_split(free, min(len(free), _GROUPS)) if len(free) else ():
            part[name] = (values * (1 + step * np.isin(values, group))).tolist()
            try:
                yield Model.model_validate(content)
            except ValueError:
                yield model
        part[name] = given


def _places(content: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    for name, value in content.items():
        if isinstance(value, dict):
            yield from _places(value)
        elif isinstance(value, tuple) and any(isinstance(item, dict) for item in value):
            # Types whose rates vary.
            yield from (
                place for item in value if isinstance(item, dict) for place in _places(item)
            )
        elif name in _ESTIMATED and value is not None:
            yield content, name


@cache
def _normals() -> Floats:
    """The same draws each time, so that a p-value is a function of the events."""
    return np.random.default_rng(0).standard_normal((_DRAWS, _CELLS - 1))
