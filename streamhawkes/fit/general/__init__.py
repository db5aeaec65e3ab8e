"""The fit of any immigration with any kernel: a family gives `solve` its `ImmigrationPart`."""

from streamhawkes.fit.general._effects import Design, ScaledRate, exposure_under, factors_from
from streamhawkes.fit.general._problem import (
    RATE_COST,
    STEADY,
    BandwidthFit,
    Expectation,
    ImmigrationPart,
    Problem,
    RatePart,
    SmoothPart,
    best_bandwidth,
)
from streamhawkes.fit.general._solve import (
    away_from_zero,
    form_of,
    kernel_starts,
    poisson_starts,
    rate_part,
    rate_template,
    solve,
)
