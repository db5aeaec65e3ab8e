"""MCEM's iterations, the rule that ends them, and the errors that its gradients give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._request import Request
from streamhawkes.fit.arma.mcem._sampled import SampledPart
from streamhawkes.fit.general import Problem
from streamhawkes.fit.optimise import inverse_curvature

_FIRST_CHECK, _CHECK_EVERY = 60, 10

_NO_GAIN = 2e-3
"""A coordinate that has gained fewer nats than this over half the iterations may drift on."""


@dataclass(frozen=True, eq=False)
class Iterates:
    """Where the iterations have gone.

    Attributes:
        points: the start, and the point after each iteration.
        gradients: the log-likelihood's at all but the last, from the samples.
        point, p_immigrant: the estimates.
        settled: whether the gradient is zero, as far as the samples can tell.
    """

    points: Floats
    gradients: Floats
    point: Floats
    p_immigrant: Floats
    settled: bool

    def noise(self, hessian: Floats, held: int) -> Floats:
        """A matrix whose rows' squares add up to the estimate's Monte Carlo variance.

        The estimate is off the maximum by the inverse Hessian times the true gradient there. The
        samples give that gradient, up to an error that their spread shows.
        """
        gradients = _second_half(self.gradients)[:, held:]
        points = _second_half(self.points[:-1])[:, held:]
        if len(points) < 2:
            return np.zeros((0, len(hessian)))
        mean = gradients.mean(axis=0)
        misses = gradients - mean - (points - points.mean(axis=0)) @ hessian
        # A chain goes on from one iteration to the next, so neighbours' errors are alike.
        size = math.isqrt(len(misses))
        batches = np.add.reduceat(misses, np.arange(0, len(misses), size))
        inverse = inverse_curvature(hessian, 1e-3)
        return np.asarray(np.vstack([mean, batches / (len(misses) - size)]) @ inverse)


def iterate(
    problem: Problem, part: SampledPart, point: Floats, request: Request, held: int
) -> Iterator[Iterates]:
    """Alternate E and M steps. Yield whenever they have settled, and at the limit.

    The first `held` coordinates are smoothed and not maximised, so their gradient is no sign.
    """
    points, gradients = [point], np.empty((0, len(point)))
    # One sum for each few iterations, as far back as the second half reaches.
    sums: dict[int, Floats] = {}
    for number in range(1, max(request.max_iterations, 1) + 1):
        request.progress(f"MCEM iteration {number}")
        found = problem.expect(point)[1]
        gradient, following = problem.gradient(point, found), problem.improve(point, found, False)
        point = following if request.max_iterations else point
        last = number >= request.max_iterations
        points.append(point)
        gradients = np.vstack([gradients, gradient])
        if not part.random:
            settled = bool(np.abs(gradient * (following - points[-2])).sum() < 1e-8)
            if settled or last:
                yield Iterates(np.array(points), gradients, point, part.p_immigrant, settled)
                return
            continue
        block = (number - 1) // _CHECK_EVERY
        sums[block] = sums.get(block, 0.0) + part.p_immigrant
        sums.pop(block // 2 - 1, None)
        if last or (number >= _FIRST_CHECK and number % _CHECK_EVERY == 0):
            recent = _second_half(np.array(points[:-1]) if number > 1 else point[None])
            slopes = _second_half(gradients)[:, held:]
            settled = number >= _FIRST_CHECK and _settled(recent[:, held:], slopes)
            if settled or last:
                shares = np.asarray(sum(sums.values())) / (number - min(sums) * _CHECK_EVERY)
                yield Iterates(np.array(points), gradients, recent.mean(axis=0), shares, settled)


def _second_half(rows: Floats) -> Floats:
    return rows[len(rows) // 2 :]


def _settled(points: Floats, gradients: Floats) -> bool:
    mean = gradients.mean(axis=0)
    noise = np.diff(gradients, axis=0).std(axis=0) / math.sqrt(2 * len(gradients))
    gains = np.abs(mean * (points[-1] - points[0]))
    return bool(((np.abs(mean) <= 2 * noise) | (gains < _NO_GAIN)).all())


def hessian_at(problem: Problem, found: Iterates, held: int) -> Floats:
    """From differences of the gradient, with the first `held` coordinates taken as known.

    A sampled gradient is noisy, so its steps are about a standard error long, along the axes that
    a first, rough round has found.
    """
    point, part = found.point, problem.immigration
    sampled = part if isinstance(part, SampledPart) and part.random else None
    lengths = np.full(len(point), 1e-3)
    if sampled:
        lengths = np.clip(10 * _second_half(found.points).std(axis=0), 3e-3, 0.3)
    axes, hessian = np.diag(lengths)[held:], np.zeros((len(point) - held,) * 2)

    def gradient(at: Floats, count: int) -> Floats:
        slopes = [problem.value_and_gradient(at)[1] for _ in range(count)]
        # The first E-step only lets the chain catch up.
        return np.asarray(np.mean(slopes[count > 1 :], axis=0))

    for count in ((3, 7) if sampled else (1,)) if len(axes) else ():
        changes = np.array([gradient(point + a, count) - gradient(point - a, count) for a in axes])
        curve = (changes @ axes.T + axes @ changes.T) / 4
        inverse = np.linalg.inv(axes[:, held:])
        hessian = inverse @ curve @ inverse.T
        curvatures, turns = np.linalg.eigh(-curve)
        axes = (turns * 1.5 / np.sqrt(np.abs(curvatures) + 1e-9)).T @ axes
        axes /= np.maximum(np.abs(axes).max(axis=1, keepdims=True) / 0.5, 1)
    return hessian
