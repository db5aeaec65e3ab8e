"""The form of kernel that a request asks for."""

import numpy as np

from streamhawkes._base import InputError, finite_number
from streamhawkes.fit._request import SPLINES, Request
from streamhawkes.fit.kernels import ExpSumForm, Form, MarkedForm, OmoriForm, SplineForm
from streamhawkes.fit.search import best_exp_sum
from streamhawkes.model import Histogram, Spline


def form_of(request: Request, with_marks: bool = True) -> Form:
    """The form that holds what the user has fixed, with an impact if the events have marks."""
    sample, fixed = request.sample, request.fixed
    form: Form
    if request.kernel in SPLINES:
        edges, kind = _edges(request), Histogram if request.kernel == "histogram" else Spline
        form = SplineForm(kind(edges=edges, weights=(0.0,) * (len(edges) - 1)), fixed)
    elif request.kernel == "omori":
        form = OmoriForm(sample, fixed)
    else:
        form = ExpSumForm.of(sample, request.exponentials, fixed, request.kernel)
    if sample.windows[0].marks is None or not with_marks:
        return form
    if request.order == 0:
        raise InputError("marks act through the kernel, and `order=0` has none; leave them out")
    return MarkedForm(form, sample, request.options.get("impact"), fixed.get("impact"))


def _edges(request: Request) -> tuple[float, ...]:
    """As given; or even up to a given support; or geometric over the fitted time scales."""
    options, sample = request.options, request.sample
    if "edges" in options:
        return tuple(finite_number("an edge", edge) for edge in np.ravel(options["edges"]))
    if request.initial and isinstance(request.initial.kernel, Histogram | Spline) and not options:
        return request.initial.kernel.edges
    count = request.order or (12 if request.kernel == "histogram" else 8)
    if "support" in options:
        if not finite_number("support", options["support"]) > 0:
            raise InputError(f"support is {options['support']}; give a positive length of time")
        return tuple(np.linspace(0, options["support"], count + 1).tolist())
    guide = best_exp_sum(sample.thinned(8000), 2)
    decays = guide.decays[guide.weights > 0.02]
    longest = min(5 / decays.min() if len(decays) else 10 / sample.rate, 200 / sample.rate)
    longest = min(longest, max(window.duration for window in sample.windows) / 4)
    shortest = min(0.2 / decays.max() if len(decays) else longest, longest / count)
    return (0.0, *np.geomspace(longest, shortest, count)[::-1].tolist())
