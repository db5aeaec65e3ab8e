"""What the monitor would have paged for in a history, and how soon it catches planted incidents."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamhawkes._base import Floats
from streamhawkes.backtest._bins import BinnedHistory, history_of
from streamhawkes.backtest._commands import command
from streamhawkes.backtest._history import History, Times
from streamhawkes.backtest._planting import Planted, choose_onsets, plant
from streamhawkes.backtest._request import Request
from streamhawkes.backtest._walk import walk
from streamhawkes.events import NANOSECONDS
from streamhawkes.model import Model, Poisson
from streamhawkes.monitor import time_between
from streamhawkes.stream import Processor

# Incidents do not depend on the model, so the cheapest one serves.
_STEADY = Model(immigration=Poisson(rate=1.0))
_CLOSE_UPS, _CLOSE_UP_STEPS, _OVERVIEW_STEPS = 6, 50, 160
_DAY = 86_400
_CLOCK_LENGTHS = (30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 43_200)
_PLANTED_SHARE = 0.1
"""A planted incident lasts at most this share of the part after training."""


class Incident(NamedTuple):
    """One incident, with the fields of its last line.

    Attributes:
        id, key, kind: as in its lines. The key is None for the fleet, or a stream without keys.
        observed, expected: the events since it began, and those that were due.
        rarity: the highest of its lines. Use it only to rank.
        reason: why it closed; None if it did not.
        began, opened, closed: nanoseconds since 1970, or the input's numbers. The last is None if
            the incident was still open at the end.
        is_page: false if an incident of the fleet explains it, so that a pager would not get it.
    """

    id: str
    key: str | None
    kind: str
    began: Any
    opened: Any
    closed: Any
    observed: int | None
    expected: float
    rarity: float
    reason: str | None
    is_page: bool


class Activity(NamedTuple):
    """The events between each two edges, to draw. nan is a stretch without any bin."""

    edges: Times
    counts: Floats


@dataclass(frozen=True, kw_only=True)
class Alarms:
    """The monitor's record on a history.

    Attributes:
        false_alarms: the budget, as it was given.
        allowed: the false incidents that it allows all the keys in this history.
        incidents: all that opened, in order.
        planted: a `Planted` for each kind; none if no key was active and calm for long enough.
        planted_length: how long each of those lasted.
        command: the line that deploys this monitor.
        overview, close_ups: all the events, and those around the rarest pages.
    """

    false_alarms: str
    allowed: float
    incidents: tuple[Incident, ...]
    planted: tuple[Planted, ...]
    planted_length: float
    command: str
    overview: Activity = field(repr=False)
    close_ups: tuple[tuple[Incident, Activity], ...] = field(repr=False)

    @property
    def pages(self) -> list[Incident]:
        """The incidents that a pager would get, the rarest first."""
        return sorted((one for one in self.incidents if one.is_page), key=lambda one: -one.rarity)


def review_alarms(request: Request) -> tuple[History, Alarms]:
    """Watch the whole history as it is, and then with incidents planted after training."""
    assert request.false_alarms is not None
    rows, models, dropped = request.rows, request.models, dict[str, None]()
    if models is None and request.count is None:
        rows, dropped = replace(rows, types=None, marks=None), {"type": None, "mark": None}
    history = history_of(request, rows, models)
    new_processor = partial(
        Processor,
        _STEADY if models is None and request.count is None else models,
        emit="seq",
        false_alarms=request.false_alarms,
        **request.processing,
        **request.opening,
    )
    lines = walk(
        new_processor(), history.rows, "watching for incidents", request.progress
    ).incidents
    incidents = () if lines is None else _incidents_of(lines)
    split = history.open_time(request.split)
    length = _round_down(_PLANTED_SHARE * (history.end - split) / history.unit, history.is_dated)
    onsets = choose_onsets(history, split, history.length(length), _spans(history, incidents))
    lives = np.sum((history.end - history.opened[history.starts[:-1]]) / history.unit)
    watching = {
        **dropped,
        **request.opening,
        "incidents": "-",
        "false_alarms": request.false_alarms,
    }
    alarms = Alarms(
        false_alarms=str(request.false_alarms),
        allowed=float(lives / time_between(request.false_alarms)),
        incidents=incidents,
        planted=plant(history, onsets, history.length(length), new_processor, request.progress),
        planted_length=length,
        command=command("run", request, watching, with_model=models is not None),
        overview=_activity(history, None, rows.times[0], rows.times[-1], _OVERVIEW_STEPS),
        close_ups=(),
    )
    close_ups = tuple((page, _close_up(history, page)) for page in alarms.pages[:_CLOSE_UPS])
    return history, replace(alarms, close_ups=close_ups)


def _incidents_of(lines: pl.DataFrame) -> tuple[Incident, ...]:
    time, is_open = pl.col("time").to_physical(), pl.col("status") == "open"
    merged = lines.group_by("id", maintain_order=True).agg(
        pl.col("key", "kind", "observed", "expected", "reason").last(),
        began=pl.col("began").to_physical().last(),
        opened=time.first(),
        closed=time.filter(~is_open).last(),
        rarity=pl.col("rarity").max(),
        is_page=(is_open & pl.col("part_of").is_null()).any(),
    )
    return tuple(Incident(**row) for row in merged.to_dicts())


def _spans(history: History, incidents: tuple[Incident, ...]) -> list[tuple[int, Any, Any]]:
    """Each key's incidents, with their ends in open time."""
    codes = {key: code for code, key in enumerate(history.keys)}
    return [
        (
            codes[one.key],
            history.open_time(one.began),
            history.end if one.closed is None else history.open_time(one.closed),
        )
        for one in incidents
        if one.key in codes
    ]


def _round_down(time: float, is_dated: bool) -> float:
    """To 1, 2 or 5 times a power of ten; or for dates, to a length that keeps a day's rhythm."""
    if time <= 0:
        return 0.0
    if is_dated and time >= _CLOCK_LENGTHS[0]:
        return float(time // _DAY * _DAY or max(x for x in _CLOCK_LENGTHS if x <= time))
    power = 10.0 ** math.floor(math.log10(time))
    return max((digit * power for digit in (2, 5) if digit * power <= time), default=power)


def _close_up(history: History, incident: Incident) -> Activity:
    """With twice as long before the incident, and as long after it."""
    first, last = history.rows.times[[0, -1]].tolist()
    end = last if incident.closed is None else incident.closed
    length = max(end - incident.began, (last - first) / 2000)
    start, stop = max(incident.began - 2 * length, first), min(end + length, last)
    return _activity(history, incident.key, start, stop, _CLOSE_UP_STEPS)


def _activity(history: History, key: str | None, start: Any, stop: Any, steps: int) -> Activity:
    """In steps of a round length, which for bins are whole bins. With no key, of all keys."""
    unit = NANOSECONDS if history.is_dated else 1
    span = float(stop - start) / unit
    step = _round_down(span / steps, history.is_dated) or 1.0
    if isinstance(history, BinnedHistory):
        step = history.usual_width * math.ceil(step / history.usual_width)
    offsets = np.arange(max(span // step, 1) + 1) * step * unit
    edges = start + offsets.astype(history.rows.times.dtype)
    return Activity(edges, history.totals(key, edges))
