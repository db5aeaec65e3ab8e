"""Calibration: estimates, their standard errors, and tests of the fit."""

from streamhawkes.fit._decluster import Declustering, decluster
from streamhawkes.fit._fit import fit
from streamhawkes.fit._goodness import GoodnessOfFit, goodness_of_fit
from streamhawkes.fit._mcem import MCEMResult
from streamhawkes.fit._particle import LikelihoodEstimate, particle_likelihood
from streamhawkes.fit._particle_convert import Conversion, exponential_bursts
from streamhawkes.fit._ratio_test import RatioTest, likelihood_ratio_test
from streamhawkes.fit._result import FitResult, Ranked

__all__ = [
    "Conversion",
    "Declustering",
    "FitResult",
    "GoodnessOfFit",
    "LikelihoodEstimate",
    "MCEMResult",
    "Ranked",
    "RatioTest",
    "decluster",
    "exponential_bursts",
    "fit",
    "goodness_of_fit",
    "likelihood_ratio_test",
    "particle_likelihood",
]
