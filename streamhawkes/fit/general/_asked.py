"""The form of kernel and the rate that a request asks for."""

import math

import numpy as np

from streamhawkes._base import InputError, finite_number, positive_time, whole_number
from streamhawkes.events import on_axis
from streamhawkes.fit._request import SPLINES, Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._search import best_exp_sum
from streamhawkes.fit.general._rate import RatePart, names_of, span_of
from streamhawkes.fit.kernels import ExpSumForm, Form, MarkedForm, OmoriForm, SplineForm
from streamhawkes.model import Histogram, PeriodicRate, PiecewiseRate, Rate, Spline

_PERIODS = {"day": 86_400.0, "week": 604_800.0}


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
        support = positive_time("support", options["support"])
        return tuple(np.linspace(0, support, count + 1).tolist())
    guide = best_exp_sum(sample.thinned(8000), 2)
    decays = guide.decays[guide.weights > 0.02]
    longest = min(5 / decays.min() if len(decays) else 10 / sample.rate, 200 / sample.rate)
    longest = min(longest, max(window.duration for window in sample.windows) / 4)
    shortest = min(0.2 / decays.max() if len(decays) else longest, longest / count)
    return (0.0, *np.geomspace(longest, shortest, count)[::-1].tolist())


def rate_part(request: Request, sample: Sample) -> RatePart:
    """The requested constant, piecewise or periodic rate."""
    template = _template(request)
    return RatePart(sample, template, [request.fixed.get(name) for name in names_of(template)])


def _template(request: Request) -> Rate:
    options, first = request.options, request.windows[0]
    if request.rate == "piecewise":
        bins = options.get("bins", 10)
        if np.ndim(bins) == 0:
            edges = np.linspace(*span_of(request.sample), whole_number("bins", bins, 1) + 1)
        else:
            given = [on_axis("an edge", x, first.origin_ns, first.times) for x in bins]
            edges = np.array(given) + first.origin_ns / 1e9
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("`bins` must be a count, or at least two increasing edges")
        return PiecewiseRate(edges=tuple(edges), rates=(1.0,) * (len(edges) - 1))
    if request.rate == "periodic":
        period = options.get("period", "day" if first.origin_ns else None)
        period = _PERIODS.get(period, period) if isinstance(period, str) else period
        if not (isinstance(period, int | float | np.integer) and 0 < period < math.inf):
            raise InputError(f'period is {period!r}; give a length of time, "day" or "week"')
        count = whole_number("bins", options.get("bins", 24), 1)
        phase = finite_number("phase", options.get("phase", 0.0))
        return PeriodicRate(period=float(period), phase=phase, rates=(1.0,) * count)
    return 1.0
