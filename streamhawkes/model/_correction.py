"""A layer over any model that bends its law of the next gap, and of the next type."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from streamhawkes.model._base import Finite, Parameters, Positive

LEADING, PER_SIGNAL, FOR_MARKS, PER_TYPE = 17, 8, 4, 10
"""The features that come first, and those that a signal, marks and a type add. Files need them."""

_LARGEST = 1e6


def feature_count(signals: int, types: int) -> int:
    """The length of x: what every stream has, and the features of its signals, marks and types."""
    plain = LEADING + PER_SIGNAL * signals + FOR_MARKS * (signals - 2)
    return plain + (PER_TYPE * types + 1 if types else 0)


class Correction(Parameters):
    """The base intensity is multiplied by exp(w_k . x) while the base compensator is in bin k.

    The compensator counts from the last event, and x sums up the recent events. Its signals are the
    log of the base residual, the log of the gap and, if the model has an impact, the mark.
    ``fit(..., correct=True)`` makes one.

    Attributes:
        edges: the rising values of the base compensator at which one bin gives way to the next.
        centres, scales: by which each signal is standardised.
        level: the same two for the level, which is the log of the base compensator over the coming
            typical gap, exp(centres[1]).
        weights: w, with a row for each bin and a column for each feature.
        type_weights: V, by knot, type and feature. V x is added to the log of each type's share of
            the base intensity, interpolated between knots that are even in the log of the gap.
    """

    edges: Annotated[tuple[Positive, ...], Field(max_length=255, repr=False)]
    centres: Annotated[tuple[Finite, ...], Field(min_length=2, max_length=3, repr=False)]
    scales: Annotated[tuple[Positive, ...], Field(repr=False)]
    level: Annotated[tuple[Finite, Positive], Field(repr=False)]
    weights: Annotated[tuple[tuple[Finite, ...], ...], Field(repr=False)]
    type_weights: Annotated[tuple[tuple[tuple[Finite, ...], ...], ...], Field(repr=False)] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (np.diff(self.edges) <= 0).any():
            raise ValueError("the edges must rise")
        if len(self.scales) != len(self.centres):
            raise ValueError("needs one scale for each centre")
        if len(self.weights) != len(self.edges) + 1:
            raise ValueError("needs a row of weights for each bin, so one more than the edges")
        knots = self.type_weights
        if len(knots) == 1 or any(not 0 < len(knot) == self.type_count for knot in knots):
            raise ValueError("type_weights needs two knots or more, each with a row for each type")
        rows = [*self.weights, *(row for knot in knots for row in knot)]
        width = feature_count(len(self.centres), self.type_count)
        if any(len(row) != width for row in rows):
            raise ValueError(f"each row of weights needs {width} features")
        if np.abs(rows).max() > _LARGEST:
            raise ValueError(f"a weight is beyond the limit of {_LARGEST:g}")
        return self

    @property
    def type_count(self) -> int:
        """How many types it is for; 0 if it does not tell types apart."""
        return len(self.type_weights[0]) if self.type_weights else 0
