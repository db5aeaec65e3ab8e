"""Newton's method for a likelihood of which only draws of the gradient are known.

By Fisher's identity, the gradient is the mean of the complete data's over the missing times. By
Louis's, the information is the complete data's less that gradient's variance. Where most of it is
missing, that difference is lost in the noise, so there it is measured directly: from the change in
the mean gradient between two chains that share their random numbers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import Optimum, inverse_curvature
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import Space
from streamhawkes.fit.rounded._chain import Chain
from streamhawkes.model import Model

_MEASURED = 0.3
"""The share of the information that must be missing in a direction for it to be measured."""

_LEAST_KEPT = 1e-3
_LONGEST_STEP = 0.5
_SWEEPS, _BURN_IN = 2, 6
_EXPLORING, _FINAL_ROUNDS, _MOST_ROUNDS = 24, 3, 40


class DrawnSpace(Space, Protocol):
    """The models that a fit chooses among, on a log scale, for any draw of the times."""

    def point_of(self, model: Model) -> Floats: ...
    def slope(self, sample: Sample, point: Floats) -> Floats: ...


class _Round(NamedTuple):
    """A point, its mean gradient with that mean's variance, and its information."""

    point: Floats
    gradient: Floats
    noise: Floats
    information: Floats


class Climb:
    """`draws` is how many a final round takes."""

    def __init__(
        self, space: DrawnSpace, chain: Chain, draws: int, rng: np.random.Generator
    ) -> None:
        self._space, self._chain, self._draws, self._rng = space, chain, draws, rng

    def run(self, point: Floats, limit: int, progress: Callable[[str], None]) -> Optimum:
        """The Hessian of the result is widened by what the draws leave uncertain."""
        lower, upper = self._space.bounds
        final: list[_Round] = []
        exploring, reach, last = min(_EXPLORING, self._draws), _LONGEST_STEP, 0 * point
        rounds, number = min(max(limit, 1), _MOST_ROUNDS), 0
        near = False
        while number < rounds and len(final) < _FINAL_ROUNDS:
            number += 1
            progress(f"drawing the true times, round {number}")
            here = self._round(point, self._draws if near else exploring)
            pooled = _pooled([*final, here])
            free = ~(
                ((point <= lower) & (pooled.gradient < 0))
                | ((point >= upper) & (pooled.gradient > 0))
            )
            inverse = _inverse(pooled.information, free)
            step = inverse @ pooled.gradient
            # The squared distance to the maximum in standard errors, and what noise would give.
            distance, noise = step @ pooled.gradient, np.trace(inverse @ pooled.noise)
            close = bool(distance < 4 * (1 + noise) + len(point) ** 0.5)
            final = [*final, here] if near and close else []
            near = near or close
            # A step that turns back has gone too far.
            reach = max(reach / 2, 0.1) if step @ last < 0 and not final else reach
            last = _shortened(pooled, free, reach)
            point = np.clip(pooled.point + last, lower, upper) if limit else point
        spread = _inverse(pooled.information, np.ones(len(point), bool))
        hessian = -np.linalg.pinv(spread + spread @ pooled.noise @ spread, 1e-14, hermitian=True)
        gradient = np.where(free, 0.0, pooled.gradient)
        return Optimum(
            point, 0.0, gradient, np.asarray(hessian, float), len(final) == _FINAL_ROUNDS, number
        )

    def _round(self, point: Floats, draws: int) -> _Round:
        seeds = self._rng.integers(2**62, size=(_BURN_IN + draws, _SWEEPS)).tolist()
        start, slopes = self._chain.copy(), self._slopes(self._chain, point, seeds)
        batches = np.array([batch.mean(axis=0) for batch in np.array_split(slopes, 12)])
        noise = np.atleast_2d(np.cov(batches.T)) / len(batches)
        curvatures, axes = np.linalg.eigh(self._complete(point))
        # In these coordinates the complete data's information is the identity.
        scales = np.sqrt(np.abs(curvatures) + 1e-9)
        missing, turns = np.linalg.eigh(np.atleast_2d(np.cov((slopes @ axes / scales).T)))
        directions, duals = axes / scales @ turns, axes * scales @ turns
        kept, measured = np.diag(1 - missing), np.flatnonzero(missing > _MEASURED)
        for k in measured:
            length = min(
                3 / math.sqrt(max(kept[k, k], 0.05)), 0.15 / np.abs(directions[:, k]).max()
            )
            some, step = seeds[: _BURN_IN + max(draws // 2, 12)], length * directions[:, k]
            ends = [self._slopes(start.copy(), point + side * step, some) for side in (-1, 1)]
            kept[k] = (ends[0] - ends[1]).mean(axis=0) @ directions / (2 * length)
        others = np.delete(np.arange(len(point)), measured)
        kept[np.ix_(others, measured)] = kept[np.ix_(measured, others)].T
        shares, turns = np.linalg.eigh((kept + kept.T) / 2)
        root = duals @ turns * np.sqrt(np.clip(np.abs(shares), _LEAST_KEPT, 1.0))
        return _Round(point, slopes.mean(axis=0), noise, root @ root.T)

    def _slopes(self, chain: Chain, point: Floats, seeds: list[list[int]]) -> Floats:
        model, found = self._space.model(point), []
        for number, sweep_seeds in enumerate(seeds):
            chain.sweep(model, sweep_seeds)
            if number >= _BURN_IN:
                found.append(self._space.slope(Sample(chain.windows), point))
        return np.array(found)

    def _complete(self, point: Floats) -> Floats:
        """The information if the present draw were the true times."""
        sample = Sample(self._chain.windows)
        here = self._space.slope(sample, point)
        rows = np.array(
            [here - self._space.slope(sample, point + h) for h in 1e-4 * np.eye(len(point))]
        )
        return np.asarray((rows + rows.T) / 2e-4)


def _pooled(rounds: list[_Round]) -> _Round:
    """Near the maximum the gradient is linear, so its mean is that at the mean point."""
    point, gradient, noise, information = (
        np.mean(values, axis=0) for values in zip(*rounds, strict=True)
    )
    return _Round(point, gradient, noise / len(rounds), information)


def _inverse(information: Floats, free: np.ndarray) -> Floats:
    out = np.zeros_like(information)
    out[np.ix_(free, free)] = inverse_curvature(information[free][:, free], 1e-9)
    return out


def _shortened(at: _Round, free: np.ndarray, reach: float) -> Floats:
    """Newton's step, damped until no coordinate moves further than the reach."""
    damping = 0.0
    while True:
        step = _inverse(at.information + damping * np.eye(len(free)), free) @ at.gradient
        if not np.abs(step).max() > reach:
            return step
        damping = max(2 * damping, 1e-3)
