"""Second-order methods: a model's moments, and the best linear predictor from data or a model.

It needs models and events, and no filter. A family that is not Poisson has a module that offers
`clustering`.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.linear._estimator import CovarianceEstimator
    from streamhawkes.linear._fit import fit_linear
    from streamhawkes.linear._implied import implied_predictor, needs_predictor
    from streamhawkes.linear._moments import Moments, moments
    from streamhawkes.linear._result import LinearFit
    from streamhawkes.linear._stream import LinearStream

__all__ = ["CovarianceEstimator", "LinearFit", "Moments", "fit_linear", "moments"]

offer_lazily(__name__)
