"""The fit of any immigration with any kernel: a family gives `solve` its `ImmigrationPart`."""

from streamhawkes.fit.general._kernel import form_of
from streamhawkes.fit.general._problem import Expectation, ImmigrationPart, Problem
from streamhawkes.fit.general._rate import RatePart, rate_part
from streamhawkes.fit.general._smooth_rate import SmoothPart, checked_bandwidth
from streamhawkes.fit.general._solve import solve
from streamhawkes.fit.general._starts import kernel_starts, lifted, poisson_starts
