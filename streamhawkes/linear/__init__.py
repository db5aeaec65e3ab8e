"""Second-order methods: a model's moments, and the best linear predictor from data or a model.

It needs models and events, and no filter. A family that is not Poisson has a module that offers
`clustering`.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.linear._fit import CovarianceEstimator, fit_linear
    from streamhawkes.linear._forecast import LinearStream, Rule, rule_of
    from streamhawkes.linear._moments import Moments, implied_predictor, moments, needs_predictor
    from streamhawkes.linear._result import LinearFit

__all__ = ["CovarianceEstimator", "LinearFit", "Moments", "fit_linear", "moments"]

offer_lazily(__name__)
