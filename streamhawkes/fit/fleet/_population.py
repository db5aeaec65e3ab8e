"""How much the keys differ, learnt from the keys themselves (empirical Bayes).

A key's model is the shared model with three factors: on its pace, its excitation and its speed
(see `KeyFactors`). A point holds their logs. Over the keys, points have a multivariate Student
distribution, so that an odd key neither widens it much nor is pulled far. EM fits that
distribution, taking each key's log-likelihood as quadratic about that key's best point.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats
from streamhawkes.events import Window
from streamhawkes.fit._optimise import maximise
from streamhawkes.fit.fleet._factors import KeyFactors

_FREEDOM = 8.0
"""The Student distribution's degrees of freedom."""

_GUESS, _GUESS_KEYS = np.array([0.7, 0.4, 0.4]), 2.0
"""Each log factor's standard deviation before any key is seen, and how many keys that is worth."""

_CENTRE_PRECISION = np.array([0.0, 0.5, 0.5])
"""Of a prior at 0 on the centre. The shared model was fitted to these keys, so its excitation and
speed should suit them; its pace need not."""

_ROUNDS, _STEPS = 3, 30
"""How often the keys' best points are found anew, and the EM steps after each time."""

_REACH, _ITERATIONS, _TOLERANCE = 25.0, 25, 5e-3
"""A key's climb: how far a log factor may move, the most steps, and the nats that it may leave."""

_UNUSUAL = 2.0**2
"""The squared distance from the centre, in standard deviations, of a start that may mislead."""


@dataclass(frozen=True, eq=False)
class Population:
    """The distribution of the keys' points: its location, and its scale matrix."""

    centre: Floats
    scale: Floats

    def best(
        self, factors: KeyFactors, windows: list[Window], start: Floats | None = None
    ) -> Floats:
        """The most probable point of a key with these events."""
        if not len(factors):
            return self.centre
        precision, power = np.linalg.inv(self.scale), _FREEDOM + len(factors)

        def posterior(point: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, hessian = factors.derivatives(windows, point)
            pull = precision @ (point - self.centre)
            distance = _FREEDOM + float(pull @ (point - self.centre))
            prior = -power / 2 * math.log(distance)
            return (
                value + prior,
                gradient - power / distance * pull,
                hessian - power / distance * precision,
            )

        starts = [factors.start(windows, self.centre) if start is None else start]
        pull = starts[0] - self.centre
        if pull @ precision @ pull > _UNUSUAL:
            # A few events that are close together may be one cluster at the usual pace.
            starts.append(self.centre)
        found = (
            maximise(posterior, at, (at - _REACH, at + _REACH), _ITERATIONS, _TOLERANCE)
            for at in starts
        )
        return max(found, key=lambda optimum: optimum.value).point

    @classmethod
    def of(
        cls, keys: list[tuple[KeyFactors, list[Window]]], progress: Callable[[str], None]
    ) -> "Population":
        """The distribution that makes these keys' events most likely."""
        free = keys[0][0].free
        guess, size = np.diag(_GUESS[free] ** 2), int(free.sum())
        points = np.array([factors.start(windows, np.zeros(size)) for factors, windows in keys])
        found = cls(np.median(points, axis=0), guess + np.diag(points.var(axis=0)))
        for number in range(_ROUNDS if size else 0):
            progress(f"learning how the keys differ, round {number + 1} of {_ROUNDS}")
            points = np.array([found.best(*key, at) for key, at in zip(keys, points, strict=True)])
            pairs = zip(keys, points, strict=True)
            terms = [factors.derivatives(windows, at) for (factors, windows), at in pairs]
            _, slopes, hessians = zip(*terms, strict=True)
            # Where a key's log-likelihood is not concave, it counts as saying nothing.
            curvatures, axes = np.linalg.eigh(-np.nan_to_num(hessians, posinf=0, neginf=0))
            information = axes * np.maximum(curvatures, 0)[:, None, :] @ axes.transpose(0, 2, 1)
            found = found._improved(
                points, np.nan_to_num(slopes, posinf=0, neginf=0), information, free
            )
        return found

    def _improved(
        self, points: Floats, slopes: Floats, information: Floats, free: NDArray[np.bool_]
    ) -> "Population":
        """EM steps. A Student point is a normal one whose precision has a hidden weight."""
        centre, scale, weights = self.centre, self.scale, np.ones(len(points))
        prior, guess = np.diag(_CENTRE_PRECISION[free]), np.diag(_GUESS[free] ** 2)
        for _ in range(_STEPS):
            precision = np.linalg.inv(scale)
            covariances = np.linalg.inv(information + weights[:, None, None] * precision)
            pulls = slopes + weights[:, None] * (centre - points) @ precision
            # The quadratic holds only near its point, so a mean moves by at most 1 from it.
            means = points + np.clip(np.einsum("kij,kj->ki", covariances, pulls), -1, 1)
            centre = np.linalg.solve(
                weights.sum() * precision + prior, precision @ (weights @ means)
            )
            squares = covariances + np.einsum("ki,kj->kij", means - centre, means - centre)
            total = np.einsum("k,kij->ij", weights, squares) + _GUESS_KEYS * guess
            # Dividing by the weights, not the number of keys, makes EM converge sooner.
            scale = total / (weights.sum() + _GUESS_KEYS)
            distances = np.einsum("ij,kji->k", np.linalg.inv(scale), squares)
            weights = (_FREEDOM + len(centre)) / (_FREEDOM + distances)
        return Population(centre, scale)
