"""The exact filter in the service of MCEM: a start, and a check that it has found the maximum."""

import math
from dataclasses import replace

from streamhawkes._base import StreamHawkesError
from streamhawkes.filters import of_window
from streamhawkes.fit._request import Request
from streamhawkes.fit.arma._exact import fit_exactly
from streamhawkes.fit.arma._particle import LikelihoodEstimate
from streamhawkes.fit.arma._variant import Variant
from streamhawkes.model import Model

_START_EVENTS = 4000

_SHORTFALL = 0.5
"""In nats. An estimate that is so far below the maximum is at most a standard error from it."""


def exact_start(request: Request, variant: Variant) -> Model:
    """An exact fit with exponential bursts to some of the events, from a search of starts."""
    kept = ("burst_size", "burst_decay") if variant.exact else ()
    fixed = {
        name: value
        for name, value in request.fixed.items()
        if name in kept or not name.startswith(("burst_", "mark_shape"))
    }
    sample = request.sample.thinned(_START_EVENTS) if request.rate == "constant" else request.sample
    rough = replace(
        request, windows=sample.windows, method="mle", fixed=fixed, max_iterations=30, quiet=True
    )
    return fit_exactly(rough, replace(variant, marks=variant.marks and "exponential")).model


class ExactCheck:
    """Compares MCEM's likelihood with those of exact fits, if it `applies`."""

    def __init__(self, request: Request, variant: Variant, applies: bool) -> None:
        self._request, self._variant, self._applies = request, variant, applies
        self._top: float | None = None

    def still_climbs(self, model: Model) -> bool:
        """Whether the exact likelihood rises clearly from here."""
        if not (self._applies and self._variant.exact):
            return False
        if self._top is None:
            self._request.progress("checking the estimate by the exact filter")
            self._top = self._above(model)
        return self._top - self._value(model) > _SHORTFALL

    def fault(self, model: Model, likelihood: LikelihoodEstimate) -> str | None:
        """Why the model is not the maximum, if it is known not to be."""
        request, exact = self._request, self._variant.exact
        if self.still_climbs(model):
            return 'the exact likelihood still rises; raise `max_iterations`, or use `method="mle"`'
        if not self._applies or request.initial is None or request.quiet:
            return None
        if any(name.startswith(("burst_", "mark_shape")) for name in request.fixed) and not exact:
            return None
        request.progress("checking for a better optimum")
        rival = exact_start(replace(request, initial=None), self._variant)
        lead = (self._above(rival) if exact else self._value(rival)) - likelihood.value
        if lead <= (2 * _SHORTFALL if exact else 3 + 3 * likelihood.standard_error):
            return None
        better = "another optimum" if exact else "a fit with exponential bursts"
        return f"{better} is better by {lead:.3g} nats; leave out `initial`"

    def _above(self, model: Model) -> float:
        climb = replace(self._request, method="mle", initial=model, quiet=True, rough=True)
        try:
            return fit_exactly(climb, self._variant).log_likelihood
        except StreamHawkesError:
            return -math.inf

    def _value(self, model: Model) -> float:
        return math.fsum(of_window(model, window) for window in self._request.windows)
