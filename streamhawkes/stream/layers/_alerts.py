"""The field ``alert``: bursts and silences that the model finds improbable.

Under the right model, the compensator of each gap is Exp(1) and independent of the others. A
silence is one gap whose compensator is too large. A burst is a run of gaps whose sum, which has a
gamma law, is too small. Each gets half of the rate of false alarms.

A tick shows a burst if any event since the tick before was one, and otherwise a silence that is
under way.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints, finite_number
from streamhawkes._numeric.jit import jit
from streamhawkes.stream.layers._compensators import compensators_of, fields_for_compensators
from streamhawkes.stream.layers._layer import Columns, Field, Layer, Moments, RunSettings

BURST_GAPS = 5
"""The gaps that are judged together as a burst."""

_DEFAULT_RATE = 0.001
_WORDS = ("burst", "silence")
_BURST, _SILENCE = range(len(_WORDS))


def p_value(last: float, total: float) -> float:
    """The least rate that flags a gap with this compensator, at the end of a run with this sum."""
    from scipy.special import gammainc

    return min(2 * math.exp(-last), 2 * float(gammainc(BURST_GAPS, total)), 1.0)


class Alerts(Layer):
    """It keeps the compensators of each key's last gaps, and a burst until a tick shows it."""

    name = "alerts"
    fields: ClassVar = {"alert": Field(words=_WORDS)}

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        rate = run.options.alert_rate
        if rate is not None and not 0 < finite_number("alert_rate", rate) <= 0.2:
            raise InputError(
                f"alert_rate is {rate}; give a share of the events, above 0 and up to 0.2"
            )
        return super().is_wanted(run)

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        if recorded and run.options.every is not None:
            return ("silence_compensator",)
        return fields_for_compensators(run)

    def blank_rows(self) -> Arrays:
        return {"recent": np.full(BURST_GAPS - 1, math.inf), "unshown_burst": np.array(False)}

    def step(self, moments: Moments, columns: Columns) -> None:
        (least, most), (alerts,) = self._limits, columns.of("alert")
        slots, unshown = moments.slots, self.arrays["unshown_burst"].holding(moments.slots)
        if moments.arrivals is None:
            if self.run.options.every is None:  # Someone asks a run whose alerts are on events.
                return
            alerts[columns.of("silence_compensator")[0] > most] = _SILENCE
            rows = np.flatnonzero(unshown[slots])
            bursting, first_ticks = np.unique(slots[rows], return_index=True)
            alerts[rows[first_ticks]], unshown[bursting] = _BURST, False
            return
        recent = self.arrays["recent"].holding(slots)
        _flag(slots, compensators_of(moments, columns), least, most, recent, alerts)
        if not moments.are_recorded:
            unshown[slots[alerts == _BURST]] = True

    def changed_by(self, ticks: Moments) -> Ints:
        return np.asarray(ticks.slots[self.arrays["unshown_burst"][ticks.slots]])

    def on_new_model(self, slots: Ints) -> None:
        self.arrays["recent"].clear(slots)

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The least sum that is no burst, and the largest compensator that is no silence."""
        from scipy.special import gammaincinv

        rate = float(self.run.options.alert_rate or _DEFAULT_RATE)
        return float(gammaincinv(BURST_GAPS, rate / 2)), -math.log(rate / 2)


@jit
def _flag(
    slots: Ints,
    compensators: Floats,
    least: float,
    most: float,
    recent: Floats,
    alerts: Floats,
) -> None:
    for row, slot in enumerate(slots):
        if not math.isnan(compensators[row]):
            total = later = compensators[row]
            for k in range(BURST_GAPS - 1):
                total += recent[slot, k]
                recent[slot, k], later = later, recent[slot, k]
            if compensators[row] > most:
                alerts[row] = _SILENCE
            elif total < least:
                alerts[row] = _BURST
