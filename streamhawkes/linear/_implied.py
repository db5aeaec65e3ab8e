"""The best linear predictor of a model from its whole past, as a signed sum of exponentials."""

import math
from functools import lru_cache

import numpy as np

from streamhawkes._base import Floats, family_module
from streamhawkes._numeric.fourier import Panels
from streamhawkes.linear._moments import Spectrum, require_stationary, spectrum_of
from streamhawkes.model import (
    Histogram,
    LinearPredictor,
    Model,
    SignedExpSum,
    Spline,
    exponentials,
    traits_of,
)

_RATIO = 1.7
"""From one decay to the next. Closer decays fit better, but need larger weights that cancel."""

_MAX_TERMS = 128


def needs_predictor(model: Model) -> bool:
    """Whether `linear_count` needs a predictor beside the model's filter.

    Under Poisson immigration the expected count is itself linear in the past events. A model with
    no stationary regime has no best linear predictor, nor is one known for a law with no module
    here: for those the expected count stands in.
    """
    if model.linear is not None:
        return True
    traits = traits_of(model.immigration)
    clustered = family_module(__package__, traits.family) is not None
    return clustered and not traits.varies and model.branching_ratio < 1


@lru_cache(maxsize=64)
def implied_predictor(model: Model) -> LinearPredictor:
    """The predictor of a stationary model, whatever the range of its time scales."""
    require_stationary(model)
    rates = traits_of(model.immigration).steady_rates
    if rates and not (isinstance(model.kernel, Histogram | Spline) or model.impact):
        return _of_hawkes(model, rates)
    if model.mean_rate == 0:
        return _of_hawkes(model, (0.0,))
    weights, decays = _project(spectrum_of(model))
    form = SignedExpSum(weights=(tuple(weights),), decays=tuple(decays), sources=(0,) * len(decays))
    return LinearPredictor(intercepts=(model.mean_rate * (1 - math.fsum(weights)),), form=form)


def _of_hawkes(model: Model, rates: tuple[float, ...]) -> LinearPredictor:
    """A Hawkes process is its own predictor. Pairs with one source and decay share a term."""
    weights, decays = (np.array(part, ndmin=3) for part in exponentials(model))
    terms: dict[tuple[int, float], Floats] = {}
    for i, j, p in np.argwhere(weights):
        terms.setdefault((int(j), decays[i, j, p]), np.zeros(len(rates)))[i] += weights[i, j, p]
    form = SignedExpSum(
        weights=np.reshape(list(terms.values()), (len(terms), len(rates))).T.tolist(),
        decays=tuple(decay for _, decay in terms),
        sources=tuple(source for source, _ in terms),
    )
    return LinearPredictor(types=model.types, intercepts=rates, form=form)


def _project(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """Weights and decays that solve the Wiener-Hopf equation among sums of exponentials.

    With c_p the Laplace transform of C / L at the decay b_p, the normal equations for the heights
    are sum_q h_q (1 + c_p + c_q) / (b_p + b_q) = c_p. Their solution is always a stable filter.
    """
    top = 1e3 * spectrum.fastest

    def excess(w: Floats) -> Floats:
        # Bursty gaps have no shortest scale, so the spectrum is led down to white noise.
        return np.asarray(spectrum.excess(w)[:, 0, 0].real / spectrum.rates / (1 + (w / top) ** 2))

    panels = Panels(excess, spectrum.edges(1e5 * top), 1e-6, 1e-5, limit=500)
    w, values = panels.nodes, panels.values[:, 0].real
    slowest = spectrum.slowest / 30
    fastest = 8 * w.max(where=np.abs(values) > 0.01, initial=spectrum.fastest)
    count = min(math.ceil(math.log(fastest / slowest, _RATIO)) + 1, _MAX_TERMS)
    b = np.geomspace(slowest, fastest, count)
    c = 1 / (b[:, None] + w * (w / b[:, None])) @ (values * panels.weights) / math.pi
    gram = (1 + c + c[:, None]) / (b + b[:, None])
    scale = 1 / np.sqrt(np.diag(gram))
    heights = scale * np.linalg.solve(gram * np.outer(scale, scale), c * scale)
    # Rounding must not take a sum that is nearly 1 past it.
    return heights / b / max(math.fsum(heights / b) + 1e-12, 1), b
