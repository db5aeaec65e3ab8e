"""The impact of marks in a typed fit. All the types share it."""

import math
from dataclasses import replace

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.fit._optimise import Optimum, Secant, maximise
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import ErrorSource, unit_errors
from streamhawkes.fit.kernels import ExpSumForm, MarkedForm
from streamhawkes.fit.typed._group import Solution, Start, by_profile
from streamhawkes.fit.typed._problem import Estimates, TypedProblem
from streamhawkes.model import Effect, Impact, Model, named_coefficients

_STEP = 1e-4
_LOOSE = 30.0
"""A coordinate with a larger error is not determined."""


def climb(
    problem: TypedProblem,
    sample: Sample,
    starts: list[Start],
    limit: int,
    tolerance: float = 1e-8,
    inner: int = 100,
) -> list[Solution]:
    """Each group's optimum, on events whose sizes are given."""
    pairs = zip(problem.groups, starts, strict=True)
    return [by_profile(group, sample, start, limit, tolerance, inner) for group, start in pairs]


def starts_of(solutions: list[Solution]) -> list[Start]:
    return [solution.start for solution in solutions]


def value_of(solutions: list[Solution]) -> float:
    """The log-likelihood, less any penalty."""
    return math.fsum(row.value for solution in solutions for row in solution.rows)


class Marks:
    """A point is the impact's coefficient with no unit; it is empty if that is fixed or absent."""

    def __init__(self, request: Request) -> None:
        self._request, self._form, self._size, sample = request, None, 0, request.sample
        self.names, self._bounds = list[str](), (np.empty(0), np.empty(0))
        self.notes: list[str] = []
        if sample.windows[0].marks is None:
            return
        law, fixed = request.options.get("impact"), request.fixed.get("impact")
        self._form = MarkedForm(ExpSumForm.of(sample, 0, {}, "exp-sum"), sample, law, fixed)
        self.names, self._bounds = ["impact"], self._form.bounds
        self._size = len(self._bounds[0])

    def point_of(self, model: Model) -> Floats:
        if self._form is None:
            return np.empty(0)
        point = self._form.point_of(model.model_copy(update={"kernel": None}))
        return np.asarray(np.clip(point, *self._bounds))

    def impact(self, point: Floats) -> Impact | None:
        return None if self._form is None else self._form.impact(point[: self._size])

    def effects(self, point: Floats) -> tuple[Effect, ...]:
        return ()

    def sample(self, point: Floats) -> Sample:
        """The events, with the sizes that their marks give them."""
        sample, impact = self._request.sample, self.impact(point)
        if impact is None:
            return sample
        return sample.sized([impact(w.marks) for w in sample.windows if w.marks is not None])

    def stuck(self, point: Floats) -> list[str]:
        """A linear impact's lower limit is no impact at all, which is an estimate like others."""
        impact, (lower, upper) = self.impact(point), self._bounds
        low = (point <= lower).any() and impact is not None and impact.form != "linear"
        return self.names if low or (point >= upper).any() else []

    def climb(
        self,
        problem: TypedProblem,
        point: Floats,
        starts: list[Start],
        limit: int,
        tolerance: float = 1e-8,
    ) -> tuple[Optimum, list[Solution]]:
        """The best impact, and each group's optimum under it."""
        seen: dict[bytes, list[Solution]] = {}

        def slope(at: Floats) -> tuple[float, Floats]:
            nonlocal starts
            seen[at.tobytes()] = found = climb(problem, self.sample(at), starts, limit, tolerance)
            starts = starts_of(found)
            if len(at):
                self._request.progress(f"fitting {self.names[0].partition('[')[0]}")
            return value_of(found), self._slope(problem, at, starts)

        objective = Secant(slope, self._bounds)
        optimum = maximise(objective, point, self._bounds, limit, 100 * tolerance)
        if optimum.value == -math.inf:
            optimum = replace(optimum, converged=True)
        return optimum, seen[optimum.point.tobytes()]

    def added(
        self, estimates: Estimates, point: Floats, problem: TypedProblem, solutions: list[Solution]
    ) -> Estimates:
        """With the point's own parameters, whose errors pass to the others as those move along."""
        if not self.names:
            return estimates
        parts = {"impact": self.impact(point), "effects": self.effects(point)}
        model, named = estimates.model.model_copy(update=parts), self._parameters(point, problem)
        parameters = estimates.parameters | named
        errors, sources = estimates.errors | dict.fromkeys(named, 0.0), estimates.sources
        if len(point) and not self._request.rough:
            step = min(1 / math.sqrt(len(self._request.sample)) * 5, 0.1)

            def at(moved: Floats) -> Floats:
                """The profile's slopes, and then the best parameters."""
                starts = starts_of(climb(problem, self.sample(moved), starts_of(solutions), 20))
                best = problem.parameters(starts) | self._parameters(moved, problem)
                return np.hstack([self._slope(problem, moved, starts), [best[n] for n in errors]])

            differences = [at(point + s) - at(point - s) for s in step * np.eye(len(point))]
            hessian, changes = np.vsplit(np.transpose(differences) / (2 * step), [len(point)])
            units = unit_errors((hessian + hessian.T) / 2)
            spreads = np.linalg.norm(units, axis=0)
            moved = changes @ (units * np.minimum(_LOOSE / spreads, 1))
            loose = np.abs(changes @ (units / spreads)[:, spreads > _LOOSE]).sum(axis=1)
            sizes, scales = np.linalg.norm(moved, axis=1), np.abs(changes).sum(axis=1)
            errors = {
                name: math.inf if name in named and part > 0.1 * scale else math.hypot(error, size)
                for (name, error), size, part, scale in zip(
                    errors.items(), sizes, loose, scales, strict=True
                )
            }
            sources = [*sources, ErrorSource(list(errors), moved)]
        return Estimates(model, parameters, errors, estimates.free + len(point), sources)

    def _parameters(self, point: Floats, problem: TypedProblem) -> dict[str, float]:
        impact, named = (
            self.impact(point),
            named_coefficients(self.effects(point), problem.names.types),
        )
        return named if impact is None else {"impact": impact.coefficient} | named

    def _slope(self, problem: TypedProblem, point: Floats, starts: list[Start]) -> Floats:
        """The profile's slope in the impact. At the groups' optima, all else may be held."""

        def value(at: Floats) -> float:
            total, sample = 0.0, self.sample(at)
            for group, (logs, rows) in zip(problem.groups, starts, strict=True):
                for target, row in zip(group.targets(sample, logs, 0), rows, strict=True):
                    total += np.log(target.intensity(row) + 1e-300).sum() - target.areas[0] @ row
            return total

        steps = _STEP * np.eye(self._size, len(point))
        return np.array([(value(point + s) - value(point - s)) / (2 * _STEP) for s in steps])
