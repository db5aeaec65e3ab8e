"""The fit of any immigration with any kernel: a family gives `solve` its `ImmigrationPart`."""

from streamhawkes.fit.general._problem import (
    RATE_COST,
    STEADY,
    Expectation,
    ImmigrationPart,
    Problem,
    RatePart,
    Settled,
    SmoothPart,
    best_bandwidth,
    span_of,
)
from streamhawkes.fit.general._solve import (
    form_of,
    kernel_starts,
    lifted,
    poisson_starts,
    rate_part,
    rate_template,
    solve,
)
