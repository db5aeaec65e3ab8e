"""Drawing Poisson immigration."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.model import Poisson
from streamhawkes.simulate._draws import Draws


def outside(law: Poisson, draws: Draws) -> tuple[Floats, Floats]:
    """The immigrants, and no bursts."""
    return draws.poisson(law.rate), np.empty(0)
