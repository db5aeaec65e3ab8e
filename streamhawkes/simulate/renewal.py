"""Drawing renewal immigration."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.branching import renewal_arrivals
from streamhawkes._numeric.laws import Law
from streamhawkes.model import Renewal
from streamhawkes.simulate._draws import Draws


def outside(law: Renewal, draws: Draws) -> tuple[Floats, Floats]:
    """The immigrants, and no bursts."""
    gaps, rng = Law.named(law.law, law.shape, law.scale), draws.rng
    waits, _ = renewal_arrivals(rng, gaps, gaps.draw(rng, 1), draws.end - draws.start, draws.budget)
    return draws.start + waits, np.empty(0)
