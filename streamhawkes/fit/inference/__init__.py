"""FACE."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.fit.inference._advice import advice
    from streamhawkes.fit.inference._conclude import conclude, errors_of, jacobian_of, result_of
    from streamhawkes.fit.inference._decluster import Declustering, decluster, decluster_window
    from streamhawkes.fit.inference._evidence import Evidence, evidence_of
    from streamhawkes.fit.inference._goodness import (
        TEST_LEVEL,
        GoodnessOfFit,
        assess,
        goodness_of_fit,
    )
    from streamhawkes.fit.inference._ratio_test import RatioTest, likelihood_ratio_test

offer_lazily(__name__)
