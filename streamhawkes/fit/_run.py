"""Handing a request to its family, and the request that refits a model."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from streamhawkes._base import InputError
from streamhawkes._numeric.cores import one_blas_thread
from streamhawkes.events import Window
from streamhawkes.fit._families import face_of
from streamhawkes.fit._request import Request, require_events
from streamhawkes.fit.general import away_from_zero
from streamhawkes.fit.inference import FitResult
from streamhawkes.model import (
    Histogram,
    Model,
    MultiExpSum,
    Omori,
    PeriodicRate,
    Spline,
    TaperedOmori,
    traits_of,
)


def run(request: Request) -> FitResult:
    """Fit the requested family; or, if the events have types, the typed one."""
    require_events(request.windows, 0)
    if any(window.tick for window in request.windows):
        rounded: FitResult = face_of("rounded").fit_rounded(request, run)
        return rounded
    typed = request.windows[0].codes is not None
    if request.initial is not None and not typed:
        if request.initial.types:
            raise InputError("the initial model has types, and the events have none; give theirs")
        request = replace(request, initial=away_from_zero(request.initial, request.sample))
    with nullcontext() if typed else one_blas_thread():
        result: FitResult = face_of("typed" if typed else request.family).fit_family(request)
    return result


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's law, kernel, impact and periodic rate."""
    traits, kernel = traits_of(model.immigration), model.kernel
    options: dict[str, Any] = {"family": traits.family, "order": 0}
    if kernel is not None and not isinstance(kernel, MultiExpSum):
        order = 1 if isinstance(kernel, Omori | TaperedOmori) else len(kernel.weights)
        options |= {"kernel": kernel.kind, "order": order}
    if isinstance(kernel, Histogram | Spline):
        options["edges"] = kernel.edges
    if isinstance(rate := traits.rate, PeriodicRate):
        options |= {"period": rate.period, "phase": rate.phase, "bins": len(rate.rates)}
        options["rate"] = "periodic"
    if model.impact is not None:
        options["impact"] = model.impact.form
    if hasattr(face := face_of(traits.family), "keywords_like"):
        options |= face.keywords_like(model)
    return options


def request_like(model: Model, windows: list[Window]) -> Request:
    """A quiet fit that climbs from a model and keeps its form."""
    options = keywords_like(model)
    form = {n: options.pop(n) for n in ("family", "kernel", "order", "rate") if n in options}
    fixed = {"branching_ratio": 1.0} if form.get("kernel") == "critical" else {}
    return Request(windows=windows, fixed=fixed, initial=model, options=options, quiet=True, **form)
