"""The fit of any immigration with any kernel: a family gives `solve` its `ImmigrationPart`."""

from streamhawkes.fit.general._problem import (
    RATE_COST,
    STEADY,
    Expectation,
    ImmigrationPart,
    Problem,
    RatePart,
    SmoothPart,
)
from streamhawkes.fit.general._solve import (
    form_of,
    kernel_starts,
    lifted,
    poisson_starts,
    rate_part,
    solve,
)
