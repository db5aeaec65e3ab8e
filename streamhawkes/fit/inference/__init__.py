"""Results, their errors and warnings, and tests of a model. It asks filters, and fits nothing."""

from streamhawkes.fit.inference._advice import IN_WINDOW, TEST_LEVEL, advice, misfits, shared_advice
from streamhawkes.fit.inference._conclude import (
    Space,
    conclude,
    errors_of,
    jacobian_of,
    result_of,
    with_marks,
)
from streamhawkes.fit.inference._covariance import ErrorSource, unit_errors
from streamhawkes.fit.inference._decluster import Declustering, decluster, decluster_window
from streamhawkes.fit.inference._goodness import GoodnessOfFit, assess, goodness_of_fit, jsonable
from streamhawkes.fit.inference._patterns import DAY, Closure, Patterns
from streamhawkes.fit.inference._result import FitResult, Ranked, errors_within
from streamhawkes.fit.inference._skill import CountSkill
from streamhawkes.fit.inference._words import explain, fitting_unit, length, number
