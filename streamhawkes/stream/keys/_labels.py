"""The types and marks of a stream's events, as its model takes them."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ints
from streamhawkes.filters import checked_codes, checked_marks, unknown_type
from streamhawkes.io import EventBatch
from streamhawkes.model import Model, require_model


class Labels:
    """Finds the events whose type or mark the model cannot take, and numbers the types.

    Attributes:
        types: the model's types, if it has any.
        marked: whether the model has a use for marks.
    """

    def __init__(self, model: Model | None) -> None:
        self._model = model = None if model is None else require_model(model)
        self.types = model.types if model else ()
        self.marked = model is not None and model.impact is not None
        self._enum = pl.Enum(self.types)

    def faults(self, batch: EventBatch) -> Iterator[tuple[int, str, str]]:
        """The row, the reason and the problem of each such event, in order.

        It raises `InputError` if a whole column is missing, or has no place in the model.
        """
        model = self._model
        if model is None:
            if batch.types is not None or batch.marks is not None:
                raise InputError(
                    "types and marks cannot be learnt without a model to start from; "
                    "fit one on history with `type` or `mark`, and pass it as `model`"
                )
            return
        if (batch.types is None) == bool(self.types):
            checked_codes(model, None if self.types else np.zeros(0, np.int64), (), len(batch))
        if batch.marks is None:
            checked_marks(model, None, len(batch))
        if batch.types is not None:
            for row in np.flatnonzero(self.codes(batch) < 0).tolist():
                yield row, "type", unknown_type(model, batch.types[row])
        if model.impact is not None and batch.marks is not None:
            needs = f"this impact needs {model.impact.domain}"
            for row in np.flatnonzero(~np.isfinite(model.impact(batch.marks))).tolist():
                yield row, "mark", f"the mark is {batch.marks[row]}; {needs}"

    def codes(self, batch: EventBatch) -> Ints:
        """Each event's index into `types`, or -1 if it is not there; 0 for events without types."""
        if batch.types is None:
            return np.zeros(len(batch), np.int64)
        known = batch.types.cast(self._enum, strict=False).to_physical()
        return known.cast(pl.Int64).fill_null(-1).to_numpy(writable=True)

    def made_up(self, times: Ints) -> EventBatch:
        """Events at these times that the model takes."""
        impact = self._model and self._model.impact
        return EventBatch(
            times=times,
            written=pl.Series(times),
            places=times,
            types=pl.Series([self.types[0]] * len(times)) if self.types else None,
            marks=np.full(len(times), impact.marks[0]) if impact else None,
        )
