"""Calibration: estimates, their standard errors, and tests of the fit.

It works on events in memory, through the filters and the simulators, and touches no file or stream.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit._families import families
    from streamhawkes.fit._fit import fit
    from streamhawkes.fit._over_time import BranchingOverTime, branching_over_time
    from streamhawkes.fit._request import Request
    from streamhawkes.fit._run import request_like, run
    from streamhawkes.fit._sample import Sample
    from streamhawkes.fit.arma import (
        Conversion,
        LikelihoodEstimate,
        exponential_bursts,
        particle_likelihood,
    )
    from streamhawkes.fit.arma.mcem import MCEMResult
    from streamhawkes.fit.fleet import FleetCheck, FleetResult, KeyResult, check_fleet
    from streamhawkes.fit.inference import (
        CountSkill,
        Declustering,
        FitResult,
        GoodnessOfFit,
        Ranked,
        decluster,
        goodness_of_fit,
    )
    from streamhawkes.fit.renewal import RatioTest, likelihood_ratio_test

__all__ = [
    "BranchingOverTime",
    "Conversion",
    "CountSkill",
    "Declustering",
    "FitResult",
    "FleetCheck",
    "FleetResult",
    "GoodnessOfFit",
    "KeyResult",
    "LikelihoodEstimate",
    "MCEMResult",
    "Ranked",
    "RatioTest",
    "branching_over_time",
    "check_fleet",
    "decluster",
    "exponential_bursts",
    "fit",
    "goodness_of_fit",
    "likelihood_ratio_test",
    "particle_likelihood",
]

offer_lazily(__name__)
