"""The step that learns the law of the gaps between immigrants."""

import numpy as np
from scipy.special import gammainccinv, ndtri_exp

from streamhawkes._base import Floats
from streamhawkes.events import Window
from streamhawkes.fit import Sample
from streamhawkes.fit.renewal import RenewalPart, renewal_at_rate
from streamhawkes.learn.online._smoothing import BlockLaw
from streamhawkes.model import Immigration, Model

_SHAPES = {"weibull": (0.1, 100.0), "gamma": (0.05, 1e4), "lognormal": (0.01, 5.0)}
_LEVELS = np.exp(np.arange(-14, 3.6, 0.4))
_CHANCES = 0.4 * _LEVELS * np.exp(-_LEVELS)
"""A rule that integrates over a gap, by way of its cumulative hazard, which is Exp(1)."""


class RenewalLaw(BlockLaw):
    """Its only statistic is the immigrants."""

    def statistics(self, gap: float) -> list[float]:
        return [self.immigration.mean_rate * gap]

    def step(
        self, window: Window, excitation: Floats, past: Floats, weight: float
    ) -> tuple[float, Floats, Floats, Immigration]:
        """The past enters the law's fit as the gaps that the present law expects.

        For the gamma and lognormal laws, those have exactly the past's sufficient statistics.
        """
        present, part = self.immigration, RenewalPart(self.immigration.law, Sample([window]), {})
        point = part.point_of(Model(immigration=present))
        found = part.expect(point, [excitation])
        lengths, ended, cut_off = found.statistics
        typical = present.scale * _typical_gaps(present.law, present.shape)
        gaps = (
            np.concatenate([lengths, typical]),
            np.concatenate([ended, past[0] / weight * _CHANCES]),
            np.concatenate([cut_off, np.zeros(len(typical))]),
        )
        fitted = part.immigration(part.improve(point, gaps))
        least, most = _SHAPES[present.law]
        if not least <= fitted.shape <= most:
            fitted = present
        return found.value, found.p_offspring, past + weight * ended.sum(), fitted

    def neutral(
        self, rate: float, gap: float, round_: float, present: list[float], decays: list[float]
    ) -> tuple[Immigration, list[float]]:
        return renewal_at_rate(self.immigration.law, 1.0, rate), decays


def _typical_gaps(name: str, shape: float) -> Floats:
    """Those at the rule's levels, in scales."""
    if name == "weibull":
        gaps = _LEVELS ** (1 / shape)
    elif name == "gamma":
        gaps = gammainccinv(shape, np.exp(-_LEVELS))
    else:
        gaps = np.exp(-shape * ndtri_exp(-_LEVELS))
    return np.asarray(np.maximum(gaps, 1e-200))
