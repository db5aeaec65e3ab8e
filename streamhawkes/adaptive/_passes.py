"""The compiled passes over a batch of moments, of mixed keys, each key's in order.

A moment is an event, a tick, or the end of a bin of counts. `follow_rhythms` goes first, once.
Then `follow_series` goes once for each total and horizon.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes.adaptive._calibration import chance_of_any, shifted
from streamhawkes.adaptive._covariates import hold_factor
from streamhawkes.adaptive._law import Law, hazard_of, totals_at
from streamhawkes.adaptive._recent import SLOWEST
from streamhawkes.adaptive._rhythm import advance, busy_hours, observe, observe_bin, start_rhythm
from streamhawkes.adaptive._series import (
    SERIES,
    await_outcome,
    forecast,
    start_series,
    take_bin,
    take_event,
    wait,
)

EVENTS, TICKS, BINS, TICKS_AMONG_BINS = range(4)
"""What the moments of a batch are. Between bins nothing is known, so a tick there only looks."""

_BLANK, _NONE = np.zeros(1, SERIES), np.zeros(0)


class Batch(NamedTuple):
    """Moments of one kind.

    Attributes:
        elapsed: the open time since the key's last moment, from `elapsed_since`.
        widths: the length of time that each bin covers; empty for other kinds.
        merged: true for a row that tied with the one before. It adds to a sum, and has no forecast.
        are_recorded: whether forecasts are made at these moments.
    """

    kind: int
    slots: Ints
    elapsed: Floats
    widths: Floats
    merged: NDArray[np.bool_]
    are_recorded: bool


class Paces(NamedTuple):
    """The rhythm's mean factors at each moment. They are all 1 for times without dates.

    Attributes:
        since: over the time since the key's last moment, or over the bin.
        ahead, behind: over the next horizon and the last one; a row for each horizon.
    """

    since: Floats
    ahead: Floats
    behind: Floats


class Target(NamedTuple):
    """A total to forecast.

    Attributes:
        amounts: what each row brings to it; none is negative.
        is_whole: whether it is a count.
        horizons: at each moment. A key has no forecast while that is nan.
        opinions: the first opinion at each moment, in events. A sum's is scaled by its mean amount.
        needs_opinion: whether there is no forecast where the opinion is nan.
        factors_since, factors_ahead: what covariates multiply the rate of immigrants by, since the
            key's last moment and over the horizon; empty if there are none.
    """

    amounts: Floats
    is_whole: bool
    horizons: Floats
    opinions: Floats
    needs_opinion: bool
    factors_since: Floats = _NONE
    factors_ahead: Floats = _NONE


class Forecasts(NamedTuple):
    """Where a pass writes, with an entry for each moment. What is empty is not computed.

    Attributes:
        scores: the normal scores of the quantiles' levels, ascending.
        quantiles: a row for each of those.
    """

    means: Floats
    chances: Floats
    scores: Floats
    quantiles: Floats


def even_paces(horizons: int, moments: int) -> Paces:
    """Those of a key without a rhythm."""
    ones = np.ones((1 + 2 * horizons, moments))
    return Paces(since=ones[0], ahead=ones[1 : 1 + horizons], behind=ones[1 + horizons :])


def catch_up(rows: NDArray[Any], slots: Ints, gaps: Floats, horizon: float) -> None:
    """Start rows of `SERIES` for a count from past events, at which no forecast was made."""
    size = len(slots)
    batch = Batch(EVENTS, slots, gaps, _NONE, np.zeros(size, np.bool_), are_recorded=False)
    target = Target(np.ones(size), True, np.full(size, horizon), _NONE, needs_opinion=True)
    out = Forecasts(_NONE, _NONE, _NONE, np.zeros((0, 0)))
    follow_series(rows, batch, even_paces(1, size), 0, target, out)


def abandon_pending(rows: NDArray[Any], slots: Ints) -> None:
    """The outcomes of these keys' earlier forecasts will never be known."""
    rows["pending"]["waiting"][slots] = 0


@jit
def elapsed_since(waited: Floats, slots: Ints, gaps: Floats, kind: int) -> Floats:
    """The time since each key's last moment, from the `gaps` since its last event.

    `waited` has how much of each key's present gap its ticks have already gone through.
    """
    elapsed = np.empty(len(slots))
    for row, slot in enumerate(slots):
        elapsed[row] = max(gaps[row] - waited[slot], 0.0)
        if kind == TICKS:
            waited[slot] += elapsed[row]
        elif kind == EVENTS:
            waited[slot] = max(waited[slot] - gaps[row], 0.0)  # A late event is before the tick.
    return elapsed


@jit
def follow_rhythms(
    rhythms: NDArray[Any],
    batch: Batch,
    counts: Floats,
    hours: Floats,
    hour: float,
    horizons: Floats,
    paces: Paces,
) -> None:
    """Teach the keys' rhythms, and fill in `paces`.

    Args:
        counts: the events that each row stands for.
        hours: each moment's local time, in hours since 1970. If it is empty, nothing is done.
        hour: the length of an hour in the feed's open time.
        horizons: a row for each, with an entry for each moment.
    """
    kind, slots, elapsed, widths, _, are_recorded = batch
    since, ahead, behind = paces
    for row in range(len(hours)):
        rhythm, now, passed = rhythms[slots[row]], hours[row], elapsed[row] / hour
        if not rhythm.cyclic:
            start_rhythm(rhythm, now - passed, True)
            rhythm.is_quick = True
        if kind == BINS:
            width = widths[row] / hour
            since[row] = observe_bin(rhythm, now, width, counts[row]) / width
        elif kind != TICKS_AMONG_BINS and passed > 0:
            since[row] = advance(rhythm, now, passed, True) / passed
        if kind == EVENTS and counts[row] > 0:
            observe(rhythm, counts[row])
        for k in range(len(horizons) if are_recorded or kind == BINS else 0):
            length = horizons[k, row] / hour
            if length > 0:
                ahead[k, row] = busy_hours(rhythm, now, length) / length
                behind[k, row] = busy_hours(rhythm, now - length, length) / length


@jit
def follow_series(
    rows: NDArray[Any], batch: Batch, paces: Paces, which: int, target: Target, out: Forecasts
) -> None:
    """Move the keys' `rows` of `SERIES` on, and write their forecasts. Others are left as they are.

    `which` is the horizon's row in `paces`.
    """
    # An array that is taken from a tuple within the loop has its references counted at each row.
    kind, slots, elapsed, widths, merged, are_recorded = batch
    amounts, is_whole, horizons, opinions, needs_opinion, factors_since, factors_ahead = target
    means, chances, scores, quantiles = out
    since, ahead, behind = paces.since, paces.ahead[which], paces.behind[which]
    totals = np.empty(len(scores))
    for row in range(len(slots)):
        series, horizon, length = rows[slots[row]], horizons[row], elapsed[row]
        if horizon > 0 and horizon != series.horizon:
            rows[slots[row]] = _BLANK[0]
            start_series(series, horizon, is_whole)
            length = 0.0  # What came before is not known.
        if series.horizon == 0:
            continue
        length /= series.horizon
        if len(factors_since):
            hold_factor(series.covariates, factors_since[row], length)
        if kind == BINS:
            take_bin(series, length, widths[row] / series.horizon, since[row], amounts[row])
        elif kind != TICKS_AMONG_BINS:
            wait(series, length, since[row], kind == TICKS)
            if kind == EVENTS:
                take_event(series, amounts[row], merged[row])

        if merged[row] or not (are_recorded or kind == BINS):
            continue
        opinion = opinions[row]
        if math.isnan(opinion) and (needs_opinion or series.recent.busy[SLOWEST] == 0):
            continue
        law = Law(1.0, 1.0, False)  # Any will do for a sum whose unit is 0.
        if series.unit > 0:
            opinion = opinion if opinion < math.inf else math.nan
            factor = factors_ahead[row] if len(factors_ahead) else math.nan
            law = forecast(series, opinion, ahead[row], behind[row], factor)
            if kind != TICKS_AMONG_BINS:
                await_outcome(series, kind == EVENTS)

        if are_recorded and len(means):
            means[row] = law.mean * series.unit
        if are_recorded and len(chances):
            chances[row] = min(chance_of_any(series.calibration, hazard_of(law)), law.mean)
        if are_recorded and len(totals):
            for k in range(len(totals)):
                totals[k] = shifted(series.calibration, law, scores[k])
            totals_at(law, totals)
            for k in range(len(totals)):
                quantiles[k, row] = totals[k] * series.unit
