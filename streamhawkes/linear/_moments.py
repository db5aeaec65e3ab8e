"""The first two moments of a stationary model, and the best linear predictor that they imply.

With mean rates L, the kernel's transform K, and X for what the immigrants and the marks add to
white noise, the spectrum is (I - K)^-1 (L + X) (I - K)^-H. The covariance density is the inverse
transform of that less L. Its terms of first order, which jump or are infinite at lag 0, are known
in time, so only a remainder is inverted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from streamhawkes._base import Floats, ModelError, family_module
from streamhawkes._numeric.fourier import Complexes, Panels, octaves
from streamhawkes.linear._arguments import finite_array
from streamhawkes.model import (
    Histogram,
    Kernel,
    LinearPredictor,
    Model,
    MultiExpSum,
    Omori,
    SignedExpSum,
    Spline,
    exponentials,
    require_model,
    terms_of,
    traits_of,
    uncorrected,
)

_RATIO = 1.7
"""From one decay to the next. Closer decays fit better, but need larger weights that cancel."""

_MAX_TERMS = 128


@dataclass(frozen=True)
class Transform:
    """A function of frequencies w >= 0, and the rates between which it changes."""

    at: Callable[[Floats], Complexes]
    slowest: float
    fastest: float


@dataclass(frozen=True)
class Clustering:
    """What a law of one type adds to white noise: what a family's `clustering(law)` returns.

    Attributes:
        orders: at n frequencies, in the shape (n, 1, 1): the transform of `density`, and the rest
            of the spectrum.
        density: the covariance's term of first order, at lags of 0 or more.
        slowest, fastest: the rates between which they change.
        spread: how much further, as a share of `fastest`, large bursts carry the spectrum.
    """

    orders: Callable[[Floats], tuple[Complexes, Floats]]
    density: Callable[[Floats], Floats]
    slowest: float
    fastest: float
    spread: float = 0.0


def of_kernel(kernel: Kernel | MultiExpSum) -> Transform:
    """The kernel's transform, on two last axes (i, j) even for one type."""
    if isinstance(kernel, Histogram | Spline):
        edges = np.array(kernel.edges)
        panels = Panels(kernel, edges, 0.0, math.inf)
        fastest = 4 / np.diff(edges).min()
        return Transform(lambda w: panels.transform(w).conj()[..., None], 1 / edges[-1], fastest)
    if isinstance(kernel, Omori):
        kernel = kernel.model_copy(update={"tolerance": 1e-10, "span": 1e12}).as_exp_sum().kernel
    terms = terms_of(kernel) if isinstance(kernel, MultiExpSum) else (kernel.weights, kernel.decays)
    weights, decays = (np.array(part, ndmin=3) for part in terms)

    def at(w: Floats) -> Complexes:
        total = np.zeros((len(w), *weights.shape[:2]), complex)
        for p in range(weights.shape[2]):
            total += weights[..., p] * decays[..., p] / (decays[..., p] + 1j * w[:, None, None])
        return total

    return Transform(at, decays.min(), decays.max())


def moments(model: Model) -> "Moments":
    """The mean rate, covariance density, Palm intensity and spectrum of a stationary model.

    Returns them as `Moments`. A rate that varies, or a branching ratio of 1 or more, raises
    `ModelError`.

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=1.0), kernel=ExpSum(weights=[0.75], decays=[2.0]))
    >>> moments(model).mean_rate, round(float(moments(model).covariance(0.0)), 6)
    (4.0, 15.0)
    """
    return Moments(model)


class Moments:
    """A stationary model's first and second moments; `moments` makes one, and has an example.

    For a model with types, the mean rate is an array and the functions have two more last axes
    (i, j): type i, at a lag after type j.
    """

    def __init__(self, model: Model) -> None:
        self._typed = bool(uncorrected(model, "moments").types)
        self._spectrum = spectrum_of(model)

    @property
    def mean_rate(self) -> float | Floats:
        """Events per time unit."""
        rates = self._spectrum.rates
        return rates.copy() if self._typed else float(rates[0])

    def covariance(self, lags: ArrayLike) -> Floats:
        """The covariance density, without its atom; at lag 0, the limit from above."""
        return self._plain(self._covariance(lags))

    def palm_intensity(self, lags: ArrayLike) -> Floats:
        """The mean rate at these lags from an event, the event itself left out."""
        rates = self._spectrum.rates
        if not rates.all():
            raise ModelError("a mean rate is 0, so there is no event to start from; raise it")
        return self._plain(np.maximum(rates[:, None] + self._covariance(lags) / rates, 0))

    def spectrum(self, frequencies: ArrayLike) -> Floats | Complexes:
        """The mean rate plus the integral of covariance(u) exp(-i w u), at angular frequencies w.

        It is real for one type, and a Hermitian matrix for several.
        """
        w, spectrum = finite_array("frequencies", frequencies), self._spectrum
        # At 0 a renewal process's spectrum is a limit, which this frequency has reached.
        positive = np.maximum(np.abs(w), 1e-9 * spectrum.slowest).ravel()
        values = np.diag(spectrum.rates) + spectrum.excess(positive)
        values = values.reshape(w.shape + values.shape[1:])
        if not self._typed:
            return self._plain(values.real)
        return np.asarray(np.where((w < 0)[..., None, None], values.conj(), values))

    def _covariance(self, lags: ArrayLike) -> Floats:
        u = finite_array("lags", lags)
        values = self._spectrum.covariance(np.abs(u).ravel())
        values = values.reshape(u.shape + values.shape[1:])
        return np.where((u < 0)[..., None, None], values.swapaxes(-1, -2), values)

    def _plain(self, values: Floats) -> Floats:
        return values if self._typed else values[..., 0, 0][()]


class Spectrum:
    """A model's second moments on flat arrays, always with two last axes (i, j).

    Attributes:
        rates: the mean rates.
        slowest, fastest: the frequencies between which the spectrum changes.
    """

    def __init__(self, model: Model) -> None:
        require_stationary(model)
        self._model, traits = model, traits_of(model.immigration)
        self.rates = np.array(traits.steady_rates if model.types else [model.mean_rate])
        if isinstance(model.kernel, MultiExpSum):
            breeding = np.eye(len(self.rates)) - model.kernel.branching_matrix
            self.rates = np.maximum(np.linalg.solve(breeding, self.rates), 0)
        self._kernel = None if model.kernel is None else of_kernel(model.kernel)
        self._source: Clustering | None = None
        if traits.steady_rates is None:
            self._source = family_module(__package__, traits.family).clustering(model.immigration)
        spread = 1.0 + (self._source.spread if self._source else 0.0)
        self._impact_variance = 0.0
        if (impact := model.impact) is not None:
            self._impact_variance = float(impact.probabilities @ (impact(impact.marks) - 1) ** 2)
        spread += math.sqrt(self._impact_variance)
        parts = [part for part in (self._kernel, self._source) if part is not None]
        self.slowest = min((part.slowest for part in parts), default=self.rates.sum() or 1.0)
        self.fastest = spread * max((part.fastest for part in parts), default=self.slowest)

    def excess(self, w: Floats) -> Complexes:
        """The spectrum less the mean rates."""
        first, rest = self._orders(w)
        return first + _adjoint(first) + rest

    def covariance(self, lags: Floats) -> Floats:
        """The covariance density at lags of 0 or more."""
        model, d = self._model, len(self.rates)
        if self._panels.error > 1e-3 * self.rates.max():
            raise ModelError(
                "the model is too near a fixed clock for its covariance to be computed: "
                "its spectrum has thousands of sharp peaks; use the spectrum, or widen the gaps' "
                "law or the kernel"
            )
        lags = np.minimum(lags, 1e30 / self.slowest)
        values = self._panels.transform(lags).real.reshape(-1, d, d) / math.pi
        if model.kernel is not None:
            values += model.kernel(lags).reshape(-1, d, d) * self.rates
        if self._source is not None:
            values[:, 0, 0] += self._source.density(lags)
        return values

    def edges(self, top: float) -> Floats:
        """Octaves of frequency, from where the spectrum is flat up to `top`."""
        return octaves(1e-3 * self.slowest * (1 - self._model.branching_ratio), top)

    @cached_property
    def _panels(self) -> Panels:
        """The remainder, faded out far above the fastest frequency, where it may not have ended."""
        top = 1e12 * self.fastest

        def faded(w: Floats) -> Complexes:
            return np.asarray(self._orders(w)[1] * np.exp(-((w / top) ** 2))[:, None, None])

        return Panels(faded, self.edges(6 * top), 1e-8, 1e-9 * self.rates.max())

    def _orders(self, w: Floats) -> tuple[Complexes, Complexes]:
        """The transform of the first-order terms at positive lags, and the remainder."""
        d = len(self.rates)
        first, rest = np.zeros((2, len(w), d, d), complex)
        if self._source is not None:
            first[:], rest[:] = self._source.orders(w)
        if self._kernel is None:
            return first, rest
        children = self._kernel.at(w)
        rest += self._impact_variance * (children * self.rates) @ _adjoint(children)
        added, white = first + _adjoint(first) + rest, np.diag(self.rates)
        descendants: Complexes = np.asarray(
            children / (1 - children) if d == 1 else np.linalg.solve(np.eye(d) - children, children)
        )
        cross = children @ descendants * self.rates + descendants @ added
        rest += cross + _adjoint(cross) + descendants @ (white + added) @ _adjoint(descendants)
        return first + children * self.rates, rest


spectrum_of = lru_cache(maxsize=16)(Spectrum)


def require_stationary(model: Model) -> None:
    """Refuse a model that has no stationary moments."""
    traits = traits_of(require_model(model).immigration)
    if traits.varies:
        raise ModelError(
            f"the immigration rate varies with time (a {type(traits.rate).__name__}), so the model "
            "has no stationary moments; give it a constant rate"
        )
    if traits.steady_rates is None and family_module(__package__, traits.family) is None:
        raise ModelError(
            f"the moments of {model.immigration.kind} immigration are not known; "
            "simulate the model, and pass those events to fit_linear"
        )
    if model.branching_ratio >= 1:
        raise ModelError(
            f"the branching ratio is {model.branching_ratio:.6g}, so the model has no stationary "
            "moments; it must be below 1"
        )


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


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
    return clustered and not (traits.varies or model.effects) and model.branching_ratio < 1


@lru_cache(maxsize=64)
def implied_predictor(model: Model) -> LinearPredictor:
    """The predictor of a stationary model, whatever the range of its time scales."""
    require_stationary(model)
    rates = traits_of(model.immigration).steady_rates
    if rates and not (isinstance(model.kernel, Histogram | Spline) or model.impact):
        return _of_hawkes(model, rates)
    if model.types:
        raise ModelError(
            "no linear predictor is implied for types with an impact; pass the events to fit_linear"
        )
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
