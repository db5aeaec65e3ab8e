"""Results, their errors and warnings, and tests of a model. It asks filters, and fits nothing."""

from streamhawkes.fit.inference._decluster import Declustering, decluster, decluster_window
from streamhawkes.fit.inference._goodness import TEST_LEVEL, GoodnessOfFit, goodness_of_fit, plain
from streamhawkes.fit.inference._result import (
    FitResult,
    Ranked,
    advice,
    conclude,
    errors_of,
    jacobian_of,
    result_of,
)
