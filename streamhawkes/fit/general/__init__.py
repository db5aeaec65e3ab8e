"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.general._parts import Expectation, Problem
    from streamhawkes.fit.general._rate import PoissonPart, RatePart, rate_keywords, rate_part
    from streamhawkes.fit.general._smooth_rate import SmoothPart
    from streamhawkes.fit.general._solve import solve
    from streamhawkes.fit.general._starts import kernel_starts, lifted

offer_lazily(__name__)
