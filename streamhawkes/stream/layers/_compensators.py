"""The compensator of the gap before each event. Under the right model they are all Exp(1)."""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes.stream.layers._layer import Columns, Moments, RunSettings


def fields_for_compensators(run: RunSettings) -> tuple[str, ...]:
    """Those that `compensators_of` reads."""
    return ("log_score", "intensity_by_type" if run.types else "residual")


def compensators_of(events: Moments, columns: Columns) -> Floats:
    """One for each event; nan for one that has no gap before it, or no model yet."""
    assert events.arrivals is not None
    (scores,), codes = columns.of("log_score"), events.arrivals.codes
    if codes is None:
        (compensators,) = columns.of("residual")
    else:
        # With types a residual is that of one type, and the gaps here are of all together.
        intensities = columns.of("intensity_by_type")[codes, np.arange(len(codes))]
        with np.errstate(divide="ignore", invalid="ignore"):
            compensators = np.log(intensities) - scores
    return np.where(~np.isnan(scores) & (events.gaps > 0), compensators, np.nan)
