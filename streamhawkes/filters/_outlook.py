"""The interface between a family's filter and everything that reads it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamhawkes._types import Floats


@dataclass(frozen=True, eq=False)
class Updates:
    """What a filter made of some events; each array has one entry an event.

    Attributes:
        intensity: the intensity just before the event.
        residual: minus the log of the probability of so long a gap; Exp(1) if the model is right.
        log_score: the log density of the gap, log(intensity) - residual.
        p_immigrant: the probability, given the events so far, that the event came from outside.
        scored: false for an event exactly at the start, which is history. Its residual and log
            score are 0, so that the log scores sum to the log-likelihood.
    """

    intensity: Floats
    residual: Floats
    log_score: Floats
    p_immigrant: Floats
    scored: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.intensity)


class Outlook(Protocol):
    """The future as seen from one or more moments. Forecasts have one entry a moment.

    A state asks about its present, and a processor about the moment after each event of a batch,
    so both give the same numbers. Nothing is computed until it is asked for.
    """

    def ahead(self, waits: Floats) -> tuple[Floats, Floats]:
        """For the first moment: the compensator and the intensity after each silence in `waits`."""
        ...

    def inverse_compensator(self, level: float) -> Floats:
        """The silence over which the compensator reaches the level; inf if it never does."""
        ...

    def expected_wait(self) -> Floats:
        """The mean time to the next event."""
        ...

    def expected_count(self, horizon: float) -> Floats:
        """The mean number of events within the horizon."""
        ...

    def linear_count(self, horizon: float) -> Floats:
        """The best linear prediction of that number; NaN where there is no such predictor."""
        ...
