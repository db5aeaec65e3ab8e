"""Each key's periodic rate: the fleet's, bent as far as that key's events call for.

A key's rate in a step is the fleet's times a factor for each grouping of the steps: in a week, the
time of day, the day, and the step itself. The factors of one grouping have a gamma law with a mean
of 1 and a shape a, so each is estimated as (arrivals + a) / (arrivals expected + a). That shape is
the one that makes all keys' arrivals most likely (empirical Bayes): where keys are alike it is
large, and they keep the fleet's rhythm however busy they are. The fleet's rhythm is drawn towards a
constant in the same way, so no step is ruled out for having been empty.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints, StreamHawkesError
from streamhawkes.events import Window
from streamhawkes.filters import at_rates, rates_of
from streamhawkes.fit._request import Fixed
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.general import RatePart, exposure_under
from streamhawkes.fit.inference import decluster_window
from streamhawkes.model import Model, PeriodicRate, traits_of

_SHAPES = np.geomspace(0.5, 1e4, 44)
"""Those of the factors' law that are tried: from keys that share little to keys that are alike."""

_SWEEPS = 3


class Rhythms:
    """The rhythms of a fleet whose shared model has a periodic rate.

    Args:
        shared: that model.
        day: the length of a day, if the events are dated.
        by_weekday: whether a daily rate is to be repeated over a week, whose days may then differ.
        fixed: the parameters that the user holds; they stay as they are for every key.
    """

    def __init__(self, shared: Model, day: float | None, by_weekday: bool, fixed: Fixed) -> None:
        law, rate = shared.immigration, traits_of(shared.immigration).rate
        assert isinstance(rate, PeriodicRate)
        self._shared, self._rate, self._rates = shared, rate, rates_of(shared)
        names = [name for name in traits_of(law).parameters() if name.startswith("rates[")]
        self._held = np.reshape([name in fixed for name in names], self._rates.shape)
        if by_weekday and rate.period == day:
            self._rate = rate = PeriodicRate(period=7 * day, phase=rate.phase, rates=rate.rates * 7)
            self._rates, self._held = np.tile(self._rates, 7), np.tile(self._held, 7)
        steps, days = np.arange(len(rate.rates)), rate.period / day if day else 0.0
        self._groupings = [steps]
        if 1 < days < len(steps) and len(steps) % days == 0:
            each_day = round(len(steps) / days)
            self._groupings = [steps % each_day, steps // each_day, steps]

    def fit(self, keys: list[list[Window]], models: list[Model]) -> tuple[Model, list[Model]]:
        """The shared model with the rhythm of all the keys, and with that of each.

        Only arrivals from outside have a rhythm. Each key's model says which events those are.
        """
        counted = [
            self._arrivals(model, windows) for model, windows in zip(models, keys, strict=True)
        ]
        arrivals = np.array([counts for counts, _ in counted])  # By key, type and step.
        exposure = np.array([lengths for _, lengths in counted])[:, None]
        of_fleet = np.ones((len(self._groupings), 1, *self._rates.shape))
        of_keys = np.ones((len(self._groupings), *arrivals.shape))

        def expected() -> Floats:
            """The arrivals under the present factors, at each key's and type's best level."""
            shape = exposure * of_fleet.prod(axis=0) * of_keys.prod(axis=0)
            totals = shape.sum(axis=2, keepdims=True) + 1e-300
            return np.asarray(shape / totals * arrivals.sum(axis=2, keepdims=True))

        for _ in range(_SWEEPS):
            for level, groups in enumerate(self._groupings):
                of_fleet[level] = 1.0
                of_fleet[level] = _factors(arrivals.sum(axis=0), expected().sum(axis=0), groups)
            for level, groups in enumerate(self._groupings):
                of_keys[level] = 1.0
                of_keys[level] = _factors(arrivals, expected(), groups)
        (fleet,) = of_fleet.prod(axis=0)
        return self._model(fleet), [self._model(fleet * key) for key in of_keys.prod(axis=0)]

    def _arrivals(self, model: Model, windows: list[Window]) -> tuple[Floats, Floats]:
        """A key's arrivals by type and step, and how long each step was observed."""
        part = RatePart(Sample(windows), self._rate, [None] * len(self._rate.rates))
        counts, burst = np.zeros(self._rates.shape), traits_of(model.immigration).burst
        try:
            causes = [decluster_window(model, w).p_offspring[w.history :] for w in windows]
        except StreamHawkesError:
            return counts, 0 * part.exposure
        # A burst is one arrival, however many events it has.
        outside = np.nan_to_num(1 - np.concatenate(causes), nan=1.0)
        outside /= 1 + (burst.branching_ratio if burst else 0.0)
        codes = [w.codes[w.history :] for w in windows if w.codes is not None]
        places = part.bins + (np.concatenate(codes) * len(part.exposure) if codes else 0)
        counts += np.bincount(places, outside, counts.size).reshape(counts.shape)
        exposure = exposure_under(model, windows, self._rate) if model.effects else part.exposure
        return counts, exposure

    def _model(self, rhythm: Floats) -> Model:
        """The shared model with this rhythm, and with the mean rate that each type had."""
        rates = rhythm * (self._rates.mean(axis=1) / rhythm.mean(axis=1))[:, None]
        return at_rates(self._shared, self._rate, np.where(self._held, self._rates, rates))


def _factors(arrivals: Floats, expected: Floats, groups: Ints) -> Floats:
    """The posterior mean of the factor that the steps of each group share."""
    from scipy.special import gammaln

    order = np.argsort(groups, kind="stable").reshape(groups.max() + 1, -1)
    came, due = arrivals[..., order].sum(axis=-1), expected[..., order].sum(axis=-1)

    def likelihood(a: float) -> float:
        """Negative binomial, but for terms without a."""
        return float(
            np.sum(gammaln(came + a) - gammaln(a) + a * math.log(a) - (came + a) * np.log(due + a))
        )

    shape = max(_SHAPES, key=likelihood)
    return np.asarray(((came + shape) / (due + shape))[..., groups])
