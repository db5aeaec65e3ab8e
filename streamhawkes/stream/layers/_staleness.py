"""The field ``staleness``: how much a key's model has lately been losing, in nats an event.

The log score cannot tell that, as it rises with the traffic whatever the model does. But under the
right model the gaps' compensators are Exp(1) and independent, at any traffic. So each is put into
one of eight classes that should be equally likely, in a table with a row for each class of the gap
before. The table's divergence from even odds is the log score that a forecaster would gain by
correcting the model with it. More traffic fills the first classes and less the last ones; a change
in clustering fills both ends or the middle, and makes the rows differ.
"""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints, record
from streamhawkes._numeric.jit import jit
from streamhawkes.stream.layers._compensators import compensators_of, fields_for_compensators
from streamhawkes.stream.layers._layer import Columns, Field, Layer, Moments, RunSettings

_CLASSES, _CLASSES_BEFORE = 8, 3
# The table halves over so many events. Its noise is then about 0.002 nats.
_HALF_LIFE = 500
_FADING = 0.5 ** (1 / _HALF_LIFE)
_LEAST_EVENTS = 300
_BLANK = record(table=np.zeros((_CLASSES_BEFORE, _CLASSES), np.float32), before=0, events=0)


class Staleness(Layer):
    """It keeps each key's table, which starts afresh with a new model."""

    name = "staleness"
    fields: ClassVar = {"staleness": Field()}

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        is_served = run.options.metrics is not None or run.options.serve is not None
        return (is_served and not run.is_binned) or super().is_wanted(run)

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        are_ticks = recorded and run.options.every is not None
        return () if are_ticks else fields_for_compensators(run)

    def blank_rows(self) -> Arrays:
        return {"gaps": _BLANK}

    def step(self, moments: Moments, columns: Columns) -> None:
        is_written = moments.are_recorded and "staleness" in columns.places
        compensators = (
            np.full(len(moments), np.nan)
            if moments.arrivals is None
            else compensators_of(moments, columns)
        )
        out = columns.of("staleness")[0] if is_written else np.zeros(0)
        _follow(moments.slots, compensators, self.arrays["gaps"].holding(moments.slots), out)

    def on_new_model(self, slots: Ints) -> None:
        self.drop(slots)

    def of(self, slots: Ints) -> Floats:
        """These keys' staleness now; nan where it is not known. Any thread may ask."""
        keys = self.arrays["gaps"].rows
        have_rows = slots < len(keys)
        no_events, out = np.full((2, np.count_nonzero(have_rows)), np.nan)
        _follow(slots[have_rows], no_events, keys, out)
        staleness = np.full(len(slots), np.nan)
        staleness[have_rows] = out
        return staleness


@jit
def _follow(slots: Ints, compensators: Floats, keys: NDArray[Any], out: Floats) -> None:
    """Count each compensator that is not nan; and write the staleness, unless `out` is empty."""
    for row, slot in enumerate(slots):
        key = keys[slot]
        if not math.isnan(compensators[row]):
            chance = max(-math.expm1(-compensators[row]), 0.0)
            table = key.table
            table *= np.float32(_FADING)
            table[key.before, min(int(chance * _CLASSES), _CLASSES - 1)] += 1
            key.before = min(int(chance * _CLASSES_BEFORE), _CLASSES_BEFORE - 1)
            key.events += 1
        if len(out):
            out[row] = _divergence(key) if key.events >= _LEAST_EVENTS else math.nan


@jit
def _divergence(key: Any) -> float:
    """That of the table's rows from even odds, less what chance alone would give."""
    gain = total = 0.0
    for counts in key.table:
        in_row = float(counts.sum())
        total += in_row
        for count in counts:
            if count > 0:
                gain += count * math.log(count * _CLASSES / in_row)
    squared_weights = (1 - _FADING ** (2.0 * key.events)) / (1 - _FADING**2)
    by_chance = _CLASSES_BEFORE * (_CLASSES - 1) / 2 * squared_weights / total**2
    return float(max(gain / total - by_chance, 0.0))
