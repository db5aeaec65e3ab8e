"""Drawing shot-noise immigration."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.model import ShotNoise
from streamhawkes.simulate._draws import Draws


def outside(law: ShotNoise, draws: Draws) -> tuple[Floats, Floats]:
    """The shots if they are observed and else the background, and the bursts."""
    shots, shape = draws.poisson(law.rate), law.mark_shape or 1.0
    marks = (lambda count: draws.rng.gamma(shape, 1 / shape, count)) if law.marks else None
    offspring = next(draws.broods(shots, law.kernel, marks), np.empty(0))
    return shots if law.observed else draws.poisson(law.background), offspring
