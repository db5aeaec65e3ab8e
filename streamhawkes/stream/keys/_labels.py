"""The keys, types and marks of a stream's events, as its models take them."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ints
from streamhawkes.filters import checked_codes, checked_marks, unknown_type
from streamhawkes.io import DeadLetter, EventBatch
from streamhawkes.io.formats import FEW_ROWS
from streamhawkes.model import warn_of_combination
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._plan import BankPlan

# Beyond this, floats skip whole numbers.
_MOST_COUNT = 2.0**53


class Labels:
    """Finds the events that no model can take, and numbers the types.

    Attributes:
        types: the models' types, if they have any.
        are_counts: whether each row is a bin, whose mark is the count of its events.
    """

    def __init__(self, deployment: Deployment, *, are_counts: bool = False) -> None:
        self.are_counts = are_counts
        self._deployment, self._model = deployment, deployment.first.model
        self.types = self._model.types if self._model else ()
        self._marked = next((model for model in deployment.models if model.impact), None)
        self._enum = pl.Enum(self.types)
        self._codes = {name: code for code, name in enumerate(self.types)}
        self._checks_each_key = bool(self._marked) or deployment.plan_for(None) is None
        self._known = frozenset(deployment.fleet or ())

    def refusals(self, batch: EventBatch) -> dict[int, DeadLetter]:
        """Those events by row, in order.

        It raises `InputError` if a whole column is missing, or has no place in the model.
        """
        faults = {fault[0]: fault for fault in self._faults(batch)}
        return {row: batch.dead_letter(*faults[row]) for row in sorted(faults)} if faults else {}

    def _faults(self, batch: EventBatch) -> Iterator[tuple[int, str, str]]:
        model = self._model
        if self.are_counts:
            yield from _faults_of_bins(batch)
            return
        if model is None:
            warn_of_combination(
                model=None, types=batch.types is not None, marks=batch.marks is not None
            )
            return
        if batch.keys is None and self._deployment.fleet:
            raise InputError(
                "there is a model for each key, and the events have no key; name its column with "
                "`key`, or give one model"
            )
        if (batch.types is None) == bool(self.types):
            checked_codes(model, None if self.types else np.zeros(0, np.int64), (), len(batch))
        if self._marked is None:
            warn_of_combination(impact=None, marks=batch.marks is not None)
        elif batch.marks is None:
            checked_marks(self._marked, None, len(batch))
        if batch.types is not None:
            for row in np.flatnonzero(self.codes(batch) < 0).tolist():
                yield row, "type", unknown_type(model, batch.types[row])
        if self._checks_each_key and (self._marked or self._has_unknown_keys(batch)):
            for key, rows in self._by_key(batch):
                yield from _faults_of_key(batch, rows, key, self._deployment.plan_for(key))

    def codes(self, batch: EventBatch) -> Ints:
        """Each event's index into `types`, or -1 if it is not there; 0 for events without types."""
        if batch.types is None:
            return np.zeros(len(batch), np.int64)
        if len(batch) <= FEW_ROWS:
            return np.array([self._codes.get(name, -1) for name in batch.types.to_list()], np.int64)
        known = batch.types.cast(self._enum, strict=False).to_physical()
        return known.cast(pl.Int64).fill_null(-1).to_numpy(writable=True)

    def _has_unknown_keys(self, batch: EventBatch) -> bool:
        """Whether any key may lack a model, which is much quicker to tell than which do."""
        if batch.keys is None or len(batch) <= FEW_ROWS:
            return True
        return not self._known.issuperset(batch.keys.unique().to_list())

    def _by_key(self, batch: EventBatch) -> Iterator[tuple[str | None, Ints]]:
        if batch.keys is None or not self._deployment.fleet:
            yield None, np.arange(len(batch))
            return
        if len(batch) <= FEW_ROWS:
            yield from ((key, np.array([row])) for row, key in enumerate(batch.keys.to_list()))
            return
        frame = batch.keys.to_frame("key").with_row_index().group_by("key").agg("index")
        for key, rows in frame.iter_rows():
            yield key, np.array(rows)


def _faults_of_bins(batch: EventBatch) -> Iterator[tuple[int, str, str]]:
    warn_of_combination(count=True, types=batch.types is not None)
    if (counts := batch.marks) is None:
        raise InputError("this source gives no counts; open it with `mark` naming their column")
    for row in np.flatnonzero(~((counts >= 0) & (counts <= _MOST_COUNT))).tolist():
        problem = f"the count is {counts[row]:g}, and must be from 0 to 2**53"
        yield row, "mark", f"{problem}; leave out the row of a bin that is not known"


def _faults_of_key(
    batch: EventBatch, rows: Ints, key: str | None, plan: BankPlan | None
) -> Iterator[tuple[int, str, str]]:
    if plan is None:
        problem = f"the key {key!r} has no model; add one, or a default for all other keys"
        yield from ((row, "no-model", problem) for row in rows.tolist())
    elif plan.model and (impact := plan.model.impact) and batch.marks is not None:
        for row in rows[~np.isfinite(impact(batch.marks[rows]))].tolist():
            yield row, "mark", f"the mark is {batch.marks[row]}; this impact needs {impact.domain}"
