"""Fitting shot-noise immigration: the ARMA point process and its relatives."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from streamhawkes.fit._request import Candidate, Request
from streamhawkes.fit.arma._exact import fit_exactly
from streamhawkes.fit.arma._variant import Variant, shot_noise_of
from streamhawkes.fit.arma.mcem import fit_by_mcem
from streamhawkes.fit.inference import FitResult
from streamhawkes.model import Model


def fit_family(request: Request) -> FitResult:
    """Fit the family "arma", or "neyman-scott", which has no self-excitation."""
    if request.family == "neyman-scott":
        request = replace(request, order=0)
    variant = Variant.of(request)
    if request.method == "mcem" or "immigrants" in request.options:
        return fit_by_mcem(request, variant)
    return fit_exactly(request, variant)


def keywords_like(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that keep a model's kind of shot noise."""
    shots = shot_noise_of(model)
    return {
        "family": "arma" if model.kernel else "neyman-scott",
        "burst_marks": shots.marks or "none",
        "observed": shots.observed,
        "background": shots.background > 0,
    }


def candidates(
    request: Request, orders: list[int], best: Callable[[], Candidate]
) -> Iterator[Candidate]:
    return (Candidate("arma" if order else "neyman-scott", order) for order in orders)
