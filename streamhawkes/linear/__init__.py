"""Second-order methods: a model's moments, and the best linear predictor from data or a model."""

from streamhawkes.linear._estimator import CovarianceEstimator
from streamhawkes.linear._fit import fit_linear
from streamhawkes.linear._moments import Moments, moments
from streamhawkes.linear._result import LinearFit

__all__ = ["CovarianceEstimator", "LinearFit", "Moments", "fit_linear", "moments"]
