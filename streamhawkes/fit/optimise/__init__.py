"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.optimise._curvature import Differenced, Secant
    from streamhawkes.fit.optimise._fixed import LogScale, flatten, join_bounds
    from streamhawkes.fit.optimise._newton import TOLERANCE, Optimum, maximise
    from streamhawkes.fit.optimise._squarem import accelerate

offer_lazily(__name__)
