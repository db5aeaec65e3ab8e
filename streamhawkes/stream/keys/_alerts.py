"""Alerts: bursts and silences that the model finds improbable, at a set rate of false alarms."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints, finite_number
from streamhawkes._numeric.jit import jit
from streamhawkes.filters import Arrivals
from streamhawkes.stream.keys._bank import Bank, Steps, Table, Wrapper

DEFAULT_RATE = 0.001

RUN = 5
"""The gaps that are judged together as a burst."""

_BURST, _SILENCE, _NAME = 1.0, 2.0, "alerts/recent"


def checked_rate(rate: float) -> float:
    """The share of events to flag when the model is right."""
    if not 0 < finite_number("alert_rate", rate) <= 0.2:
        raise InputError(f"alert_rate is {rate}; give a share of the events, above 0 and up to 0.2")
    return float(rate)


def p_value(last: float, run: float) -> float:
    """The least rate that flags a gap with this compensator, at the end of a run with this sum."""
    from scipy.special import gammainc

    return min(2 * math.exp(-last), 2 * float(gammainc(RUN, run)), 1.0)


class AlertBank(Wrapper):
    """Adds the field ``alert`` to any bank's steps.

    Under the right model, each gap's compensator is Exp(1) and independent of the others. A
    silence is one gap that is too long, and a burst is a run of gaps whose sum, which has a gamma
    law, is too short. Each gets half of the rate.
    """

    def __init__(self, inner: Bank, rate: float) -> None:
        from scipy.special import gammaincinv

        super().__init__(inner)
        self._least, self._most = float(gammaincinv(RUN, rate / 2)), -math.log(rate / 2)
        self._recent = Table(np.full(RUN - 1, math.inf))

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        recent = self._recent.holding(slots)
        for rows, step in self._inner.take(slots, arrivals):
            assert step.updates is not None
            spent = step.updates.residual
            if arrivals.codes is not None:
                # Those residuals are each type's own, and the gaps here are of all types together.
                heights = step.outlook.by_type("intensity", 0.0)
                with np.errstate(divide="ignore", invalid="ignore"):
                    spent = np.log(heights[np.arange(len(spent)), arrivals.codes[rows]])
                    spent -= step.updates.log_score
            judged = step.updates.scored & (arrivals.gaps[rows] > 0)
            alerts = _judge(slots[rows], spent, judged, self._least, self._most, recent)
            yield rows, replace(step, extras={**step.extras, "alert": alerts})

    def look(self, slots: Ints, waits: Floats) -> Steps:
        spent = np.zeros(len(slots))
        for rows, step in self._inner.look(slots, np.zeros(len(slots))):
            spent[rows] = step.outlook.ahead(np.arange(len(step.outlook)), waits[rows])[0]
        alerts = np.where(spent > self._most, _SILENCE, np.nan)
        for rows, step in self._inner.look(slots, waits):
            yield rows, replace(step, extras={**step.extras, "alert": alerts[rows]})

    def snapshot(self, slots: Ints) -> Arrays:
        return {**self._inner.snapshot(slots), _NAME: self._recent[slots]}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._inner.restore(slots, snapshot)
        if _NAME in snapshot:
            self._recent[slots] = snapshot[_NAME]

    def drop(self, slots: Ints) -> None:
        self._inner.drop(slots)
        self._recent.clear(slots)


@jit
def _judge(
    slots: Ints, spent: Floats, judged: NDArray[np.bool_], least: float, most: float, recent: Floats
) -> Floats:
    alerts = np.full(len(slots), np.nan)
    for n, slot in enumerate(slots):
        if judged[n]:
            total = later = spent[n]
            for k in range(RUN - 1):
                total += recent[slot, k]
                recent[slot, k], later = later, recent[slot, k]
            if spent[n] > most:
                alerts[n] = _SILENCE
            elif total < least:
                alerts[n] = _BURST
    return alerts
