"""Calibration: estimates, their standard errors, and tests of the fit."""

from streamhawkes.fit._decluster import Declustering, decluster
from streamhawkes.fit._fit import fit
from streamhawkes.fit._goodness import GoodnessOfFit, goodness_of_fit
from streamhawkes.fit._ratio_test import RatioTest, likelihood_ratio_test
from streamhawkes.fit._result import FitResult, Ranked

__all__ = [
    "Declustering",
    "FitResult",
    "GoodnessOfFit",
    "Ranked",
    "RatioTest",
    "decluster",
    "fit",
    "goodness_of_fit",
    "likelihood_ratio_test",
]
