"""One refit on a window of events. Its result depends on its arguments alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamhawkes._base import Arrays, Floats, StreamHawkesError
from streamhawkes.events import Covariates, Window
from streamhawkes.filters import BEFORE, MEAN, of_window
from streamhawkes.fit import Request, request_like, run
from streamhawkes.learn._learner import CLOCK, GAP, arrivals_of, rebuilt, window_of
from streamhawkes.linear import fit_linear, implied_predictor, needs_predictor
from streamhawkes.model import (
    Effect,
    LinearPredictor,
    Model,
    PeriodicRate,
    Tabulated,
    steps_of,
    traits_of,
)

_ITERATIONS = 100
_EVENTS_A_STEP = 20
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class Job:
    """A refit to be done.

    Attributes:
        model: the model in use.
        events: the window, as a history keeps it.
        order: the exponentials to fit; None keeps the kernel's form.
        linear: whether a linear predictor is wanted beside the model.
    """

    model: Model
    events: Floats
    method: str
    order: int | None
    linear: bool


@dataclass(frozen=True, eq=False)
class Refit:
    """A new model, the snapshot of its state after the window, and the predictor it implies."""

    model: Model
    state: Arrays
    predictor: LinearPredictor | None


@dataclass(frozen=True)
class Dropped:
    """Why a refit came to nothing: it ``"failed"``, ``"timed_out"`` or was ``"worse"``."""

    kind: str
    detail: str


def refit(job: Job) -> Refit | Dropped:
    """Do a job. Whatever goes wrong in it, the stream must go on, so it raises nothing."""
    try:
        with np.errstate(all="ignore"):
            return _refit(job)
    except Exception as error:
        name = "" if isinstance(error, StreamHawkesError) else f"{type(error).__name__}: "
        return Dropped("failed", f"{name}{error}")


def _refit(job: Job) -> Refit | Dropped:
    request = _request(job)
    window, found = request.windows[0], None
    if job.order is None:
        found = run(request)
    # From a model that a flood or a silence has ruined, no climb leads anywhere.
    if found is None or not found.converged or math.inf in found.standard_errors.values():
        searched = run(replace(request, initial=None))
        if found is None or searched.log_likelihood > found.log_likelihood + 1:
            found = searched
    loss = (
        of_window(job.model.model_copy(update={"effects": request.held_effects}), window)
        - found.log_likelihood
    )
    if not math.isfinite(found.log_likelihood) or loss > _ROUNDING:
        return Dropped("worse", f"it scores {loss:.3g} nats less on its own window")
    model, predictor = found.model.model_copy(update={"effects": job.model.effects}), None
    if job.model.linear is not None and isinstance(form := job.model.linear.form, Tabulated):
        model = model.with_linear(_fitted_predictor(window, form.support))
    elif job.linear and needs_predictor(model):
        predictor = implied_predictor(model)
    return Refit(model, rebuilt(model, job.events).snapshot(), predictor)


def _fitted_predictor(window: Window, support: float) -> LinearPredictor | None:
    """The predictor of the window's own events; None if they cannot give one."""
    types = None if window.codes is None else np.array(window.types)[window.codes]
    try:
        predictor = fit_linear(window.times, support, types=types).predictor
    except StreamHawkesError:
        return None
    if set(predictor.types) != set(window.types):
        return None
    assert isinstance(predictor.form, Tabulated)
    places = [predictor.types.index(name) for name in window.types] or [0]
    form = Tabulated.of(predictor.form.support, predictor.form.nodes[:-1][:, places][:, :, places])
    intercepts = tuple(predictor.intercepts[place] for place in places)
    return LinearPredictor(types=window.types, intercepts=intercepts, form=form)


def _under_factors(request: Request, factors: Floats) -> Request:
    """With a covariate for each type that gives each event its factors, and whose effect is held.

    It has the mean factor through each gap, and the one before the event for the last instant.
    """
    (window,), types = request.windows, factors.shape[2]
    times = np.c_[window.times[:-1], np.nextafter(window.times[1:], -math.inf)][window.gaps[1:] > 0]
    values = np.log(factors[1:, [MEAN, BEFORE]][window.gaps[1:] > 0]).reshape(-1, types)
    names, units = tuple(map(str, range(types))), np.eye(types).tolist()
    effects = tuple(
        Effect(column=name, coefficient=tuple(unit) if window.types else 1.0)
        for name, unit in zip(names, units, strict=True)
    )
    windows = [replace(window, covariates=Covariates(names, times.ravel(), values))]
    return replace(request, windows=windows, held_effects=effects)


def _request(job: Job) -> Request:
    """The fit that keeps the model's form."""
    model, rate = job.model, traits_of(job.model.immigration).rate
    arrivals, constant = arrivals_of(job.events, model), isinstance(rate, float | None)
    window = replace(
        window_of(job.events[:, GAP], cap_longest=constant),
        origin_ns=0 if constant else round(job.events[0, CLOCK] * 1e9),
        types=model.types,
        codes=arrivals.codes,
        marks=arrivals.marks,
    )
    request = request_like(model, [window])
    if arrivals.factors is not None:
        request = _under_factors(request, arrivals.factors)
    fixed = dict(request.fixed)
    if isinstance(rate, PeriodicRate):
        # The parts of the period that the window hardly reaches keep their rates.
        seen = np.bincount(steps_of(rate).bins(job.events[:, CLOCK]), minlength=len(rate.rates))
        values = traits_of(model.immigration).parameters()
        names = [name for name in values if name.startswith("rates[")]
        sparse = seen < _EVENTS_A_STEP * max(len(model.types), 1)
        fixed |= {name: values[name] for k, name in enumerate(names) if sparse[k % len(seen)]}
    order = request.order if job.order is None else job.order
    return replace(request, method=job.method, order=order, fixed=fixed, max_iterations=_ITERATIONS)
