"""A fitted linear predictor, and its forecasts from a given past."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhawkes._base import Floats, Ints, ModelError, duration
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.response import add_lagged
from streamhawkes.linear import _forecast
from streamhawkes.linear._arguments import class_codes, finite_array, ordered_events
from streamhawkes.linear._covariance import Covariance
from streamhawkes.linear._forecast import NO_EVENT, Forecast, Rule, TableForecast
from streamhawkes.linear._moments import implied_predictor
from streamhawkes.model import LinearPredictor, Model


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit saw, beyond its predictor."""

    covariance: Covariance
    partial: Floats
    shrinkage: float


class LinearFit:
    """The best linear predictor, as `fit_linear` returns it.

    `LinearFit(predictor)` forecasts with a saved predictor, and `LinearFit(model)` with the one
    that a model implies for its whole past. Those have no `lags`, `covariance` or
    `partial_autocorrelation`.

    With types, a number becomes one for each type on a last axis, and a function of lags gets
    two last axes (i, j): type i, after type j. The past before the given events counts as empty.
    Forecasts are unbiased, so with a negative kernel they can be below 0.

    Attributes:
        predictor: the intercept and the kernel, as data that can be saved with a model.

    >>> from streamhawkes import ExpSum, Poisson
    >>> model = Model(immigration=Poisson(rate=1.0), kernel=ExpSum(weights=[0.5], decays=[2.0]))
    >>> LinearFit(model).count([0.5, 0.9], at=[1.0], horizon=2.0).round(2).tolist()
    [4.16]
    """

    def __init__(
        self, predictor: LinearPredictor | Model, _evidence: Evidence | None = None
    ) -> None:
        if not isinstance(predictor, LinearPredictor):
            predictor = implied_predictor(predictor)
        self.predictor, self._evidence = predictor, _evidence

    def __repr__(self) -> str:
        return f"LinearFit({self.predictor!r})"

    @property
    def types(self) -> tuple[str, ...]:
        """The names of the types; empty if they are not told apart."""
        return self.predictor.types

    @property
    def intercept(self) -> float | Floats:
        """The predicted intensity after a long silence."""
        return np.array(self.predictor.intercepts) if self.types else self.predictor.intercepts[0]

    @property
    def mean_rate(self) -> float | Floats:
        """Events per time unit."""
        rates = self._evidence.covariance.rates if self._evidence else self.predictor.mean_rates
        return rates.copy() if self.types else float(rates[0])

    @property
    def support(self) -> float:
        """The lag at which the kernel ends; infinite for a sum of exponentials."""
        return getattr(self.predictor.form, "support", np.inf)

    @property
    def shrinkage(self) -> float:
        """The share of the covariance that was given up, to forecast better or to be valid."""
        return self._evidence.shrinkage if self._evidence else 0.0

    @property
    def lags(self) -> Floats:
        """The grid, from 0 to one step short of the support."""
        covariance = self._seen().covariance
        return covariance.step * np.arange(len(covariance.values), dtype=float)

    @property
    def covariance(self) -> Floats:
        """The covariance density, averaged around each of `lags`."""
        return self._matrices(self._seen().covariance.values)

    @property
    def partial_autocorrelation(self) -> Floats:
        """At each of `lags`, the last value of the kernel whose support ends there."""
        return self._matrices(self._seen().partial)

    def classes_of(self, marks: ArrayLike) -> NDArray[np.str_]:
        """After a fit with marks, the class of each of these: what forecasts take as `types`."""
        return np.array(self.types)[class_codes(marks, self.types)]

    def kernel(self, lags: ArrayLike) -> Floats:
        """What an event adds to the predicted intensity at these lags after it."""
        return self.predictor.kernel(lags)

    def moving_average(self, lags: ArrayLike) -> Floats:
        """The kernel of the innovations form: what one surprise adds to the intensity later on."""
        u, d = finite_array("lags", lags), self.predictor.form.size
        values = np.zeros((*u.shape, d, d))
        for index in np.ndindex(u.shape):
            if u[index] >= 0:
                ahead = _forecast.intensity_forecast(self.predictor, float(u[index]))
                if isinstance(ahead, TableForecast):
                    values[index] = ahead.nodes[0]
                else:
                    values[index] = ahead.weights @ ahead.entries.T
        return self._matrices(values)

    def intensity(
        self, times: ArrayLike, at: ArrayLike, lead: float = 0.0, *, types: ArrayLike | None = None
    ) -> Floats:
        """The intensity a `lead` after each time in `at`, from the events before that time."""
        forecast = _forecast.intensity_forecast(self.predictor, duration("lead", lead))
        return self._read(forecast, times, types, at, inclusive=False)

    def count(
        self, times: ArrayLike, at: ArrayLike, horizon: float, *, types: ArrayLike | None = None
    ) -> Floats:
        """The events due in (t, t + horizon] for each t in `at`, from those up to and at t."""
        forecast = _forecast.count_forecast(self.predictor, duration("horizon", horizon))[0]
        return self._read(forecast, times, types, at, inclusive=True)

    def count_variance(self, horizon: float) -> float | Floats:
        """The mean squared error of `count` at an arbitrary time; with types, its covariance."""
        variance = _forecast.count_forecast(self.predictor, duration("horizon", horizon))[1]
        return variance.copy() if self.types else float(variance[0, 0])

    def _read(
        self, forecast: Forecast, times: ArrayLike, types: Any, at: ArrayLike, inclusive: bool
    ) -> Floats:
        (events, codes), moments = ordered_events(times, types, self.types), finite_array("at", at)
        shape, moments = moments.shape, moments.ravel()
        known = np.searchsorted(events, moments, "right" if inclusive else "left")
        out = np.tile(forecast.constant, (len(moments), 1))
        if isinstance(forecast, TableForecast):
            _sum_table(forecast.nodes, forecast.step, events, codes, moments, known, out)
        else:
            order = np.argsort(moments)
            clock = np.insert(events, known[order], moments[order])
            codes, rule = np.insert(codes, known[order], NO_EVENT), Rule(forecast)
            found = rule.run(np.diff(clock, prepend=clock[:1]), codes, np.zeros(rule.state_size))
            out[order] = found[codes == NO_EVENT]
        return out.reshape((*shape, len(self.types)) if self.types else shape)[()]

    def _seen(self) -> Evidence:
        if self._evidence is None:
            raise ModelError("this predictor was not fitted on a grid here; use fit_linear")
        return self._evidence

    def _matrices(self, values: Floats) -> Floats:
        return (values if self.types else values[..., 0, 0]).copy()[()]


@jit
def _sum_table(
    nodes: Floats, step: float, times: Floats, codes: Ints, at: Floats, known: Ints, out: Floats
) -> None:
    for k in range(len(at)):
        add_lagged(nodes, step, times[: known[k]], codes[: known[k]], at[k], out[k])
