"""Calibration: estimates, their standard errors, and tests of the fit."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit._families import families
    from streamhawkes.fit._fit import fit, request_like, run
    from streamhawkes.fit._request import Request
    from streamhawkes.fit._result import FitResult, Ranked
    from streamhawkes.fit._sample import Sample
    from streamhawkes.fit.arma import (
        Conversion,
        LikelihoodEstimate,
        exponential_bursts,
        particle_likelihood,
    )
    from streamhawkes.fit.arma.mcem import MCEMResult
    from streamhawkes.fit.inference import (
        TEST_LEVEL,
        Declustering,
        GoodnessOfFit,
        RatioTest,
        decluster,
        decluster_window,
        evidence_of,
        goodness_of_fit,
        likelihood_ratio_test,
    )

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

offer_lazily(__name__)
