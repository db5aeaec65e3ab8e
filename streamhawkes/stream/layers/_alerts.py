"""The field ``alert``: bursts and silences that the model finds improbable.

Under the right model, the compensator of each gap is Exp(1) and independent of the others. A
silence is one gap whose compensator is too large. A burst is a run of gaps whose sum, which has a
gamma law, is too small. Each gets half of the rate of false alarms.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints, finite_number
from streamhawkes._numeric.jit import jit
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
    """It keeps the compensators of each key's last few gaps."""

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
        return ("log_score", "intensity_by_type" if run.types else "residual")

    def blank_rows(self) -> Arrays:
        return {"recent": np.full(BURST_GAPS - 1, math.inf)}

    def step(self, moments: Moments, columns: Columns) -> None:
        (least, most), (alerts,) = self._limits, columns.of("alert")
        if moments.arrivals is None:
            alerts[columns.of("silence_compensator")[0] > most] = _SILENCE
            return
        (scores,), codes = columns.of("log_score"), moments.arrivals.codes
        if codes is None:
            (compensators,) = columns.of("residual")
        else:
            # With types a residual is that of one type, and the gaps here are of all together.
            intensities = columns.of("intensity_by_type")[codes, np.arange(len(codes))]
            with np.errstate(divide="ignore", invalid="ignore"):
                compensators = np.log(intensities) - scores
        judged = ~np.isnan(scores) & (moments.gaps > 0)
        recent = self.arrays["recent"].holding(moments.slots)
        _flag(moments.slots, compensators, judged, least, most, recent, alerts)

    def on_new_model(self, slots: Ints) -> None:
        self.drop(slots)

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
    judged: NDArray[np.bool_],
    least: float,
    most: float,
    recent: Floats,
    alerts: Floats,
) -> None:
    for row, slot in enumerate(slots):
        if judged[row]:
            total = later = compensators[row]
            for k in range(BURST_GAPS - 1):
                total += recent[slot, k]
                recent[slot, k], later = later, recent[slot, k]
            if compensators[row] > most:
                alerts[row] = _SILENCE
            elif total < least:
                alerts[row] = _BURST
