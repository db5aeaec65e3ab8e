"""Maximisers of a function of a few parameters. They know nothing of events or models."""

from streamhawkes.fit.optimise._curvature import Differenced, Secant
from streamhawkes.fit.optimise._newton import (
    TOLERANCE,
    Derivatives,
    Optimum,
    inverse_curvature,
    maximise,
)
from streamhawkes.fit.optimise._scale import LogScale, join_bounds, near
from streamhawkes.fit.optimise._squarem import accelerate
