"""Calibration: estimates, their standard errors, and tests of the fit."""

from streamhawkes.fit._fit import fit
from streamhawkes.fit._goodness import GoodnessOfFit, goodness_of_fit
from streamhawkes.fit._result import FitResult

__all__ = ["FitResult", "GoodnessOfFit", "fit", "goodness_of_fit"]
