"""Covariates in a run: where each comes from, and what each key's values are now.

A key may have values long before its first event, so they are kept by its name and not in a layer.
The rest of a run sees only events, each with the factor that the values put on its rate.
"""

from streamhawkes.stream.covariates._plan import (
    CovariatePlan,
    as_no_events,
    events_among,
    refusals_among,
)
from streamhawkes.stream.covariates._present import PresentValues
