"""The fit of any immigration with any kernel: a family gives `solve` its `ImmigrationPart`."""

from streamhawkes.fit.general._asked import form_of, rate_part
from streamhawkes.fit.general._problem import Expectation, ImmigrationPart, Problem
from streamhawkes.fit.general._rate import RatePart, SmoothPart
from streamhawkes.fit.general._solve import kernel_starts, lifted, poisson_starts, solve
