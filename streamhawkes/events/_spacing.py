"""Keeping distinct events distinct when their times are rounded to floats."""

import numpy as np

from streamhawkes._base import Floats


def separate(times: Floats) -> Floats:
    """Move each of the sorted times that rounding has tied up to the next free float, in place."""
    for i in np.flatnonzero(times[1:] <= times[:-1]).tolist():
        while i + 1 < len(times) and times[i + 1] <= times[i]:
            times[i + 1] = np.nextafter(times[i], np.inf)
            i += 1
    return times
