"""A drift detector on the residuals."""

import math

import numpy as np

from streamhawkes._base import Floats

GROUP = 32
"""The residuals that make one value for the detector."""

_PRIMER = 100
_MOST = 1000


class Drift:
    """river's Page-Hinkley test on groups of residuals, which are standard normal if all is well.

    Attributes:
        values: what the detector has seen since it was made. They are its snapshot.
    """

    def __init__(self, values: Floats | None = None) -> None:
        from river.drift import PageHinkley

        self._detector = PageHinkley(delta=0.5, threshold=9.0)
        self.values: list[float] = [] if values is None else values.tolist()
        # The test is for a change from the mean so far, which these set to that of a right model.
        for value in [0.0] * _PRIMER + self.values:
            self._detector.update(value)

    @property
    def is_spent(self) -> bool:
        """Whether it is time for a new detector, so that the snapshot stays small."""
        return len(self.values) >= _MOST

    def is_alarmed_by(self, residuals: Floats) -> bool:
        """Take a group of residuals."""
        value = (math.fsum(-np.expm1(-residuals)) / GROUP - 0.5) * math.sqrt(12 * GROUP)
        self.values.append(value)
        self._detector.update(value)
        return bool(self._detector.drift_detected)
