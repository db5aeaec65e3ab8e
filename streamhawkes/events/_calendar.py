"""An exchange's sessions from exchange_calendars, and the hours to assume beyond their ends."""

from collections import Counter
from datetime import date, datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamhawkes._base import InputError, Ints

_RECENT_SESSIONS = 120
_DAYS_OF_NOTICE = 60
_DAY = 86_400 * 10**9


class Week(NamedTuple):
    """Regular hours: the open weekdays, 0 for Monday, and each part's ends in nanoseconds.

    The ends count from the local midnight of the session's day, and so may be negative.
    """

    weekdays: list[int]
    parts: Ints


class Calendar(NamedTuple):
    """What is known of one exchange. Days count from 1970, and instants are nanoseconds.

    Attributes:
        spans, days: the opening and the close of each span of open time, and its session's day.
        length: that of a regular session.
        first_day, last_day: the days from and to which its holidays are known.
        earlier, later: its regular hours at those two ends.
    """

    name: str
    zone: str
    spans: Ints
    days: Ints
    length: int
    first_day: int
    last_day: int
    earlier: Week
    later: Week

    @property
    def end(self) -> int:
        """The instant after its last day, in UTC."""
        return (self.last_day + 1) * _DAY

    def warnings(self, stamps: Ints) -> list[str]:
        """What a user must know if some of these instants are beyond its ends, or near the last."""
        found, latest = [], stamps.max(initial=self.first_day * _DAY)
        if stamps.min(initial=self.end) < min(self.first_day * _DAY, self.spans[0, 0]):
            found.append(f"begins on {np.datetime64(self.first_day, 'D')}; earlier days are")
        if latest >= self.end - _DAYS_OF_NOTICE * _DAY:
            ends, are = ("ended", "are") if latest >= self.end else ("ends", "will be")
            found.append(f"{ends} on {np.datetime64(self.last_day, 'D')}; later days {are}")
        return [
            f"the calendar {self.name} {text} taken to have its regular hours and no holidays, "
            "unless a newer exchange_calendars knows them"
            for text in found
        ]


@lru_cache(maxsize=4)
def calendar_of(name: str) -> Calendar:
    """An exchange by its code, from 1990 to ten years ahead or as far as the library knows it."""
    import exchange_calendars as calendars

    if not isinstance(name, str) or name.upper() not in calendars.get_calendar_names():
        raise InputError(
            f"unknown calendar {name!r}; give an exchange's code, such as XNYS, XLON or XTKS"
        )
    kind = type(calendars.get_calendar(name.upper()))
    first = max(filter(None, [datetime(1990, 1, 1), kind.bound_min()]))
    last = min(filter(None, [datetime(date.today().year + 10, 12, 31), kind.bound_max()]))
    exchange = kind(start=first, end=last)
    table, zone = exchange.schedule, str(exchange.tz)
    sessions, local = _sessions(table, "UTC"), _sessions(table, zone)
    days = table.index.to_numpy("datetime64[D]").astype(np.int64)
    # That of one fixed year, so that a model's periodic rate means the same in later ones.
    length = int(np.median(np.diff(sessions).sum(axis=(1, 2))[days < 20_454][-250:]))
    is_span = sessions[:, :, 1] > sessions[:, :, 0]
    return Calendar(
        name=name.upper(),
        zone=zone,
        spans=sessions[is_span],
        days=np.repeat(days, is_span.sum(axis=1)),
        length=length,
        first_day=(first - datetime(1970, 1, 1)).days,
        last_day=(last - datetime(1970, 1, 1)).days,
        earlier=_regular(local[:_RECENT_SESSIONS], days[:_RECENT_SESSIONS]),
        later=_regular(local[-_RECENT_SESSIONS:], days[-_RECENT_SESSIONS:]),
    )


def weekday_of(days: Ints) -> Ints:
    """0 for Monday."""
    return (days + 3) % 7


def _sessions(table: Any, zone: str) -> Ints:
    """For each session, the ends of its two parts on a zone's clock. The second may be empty."""
    names = "open", "break_start", "break_end", "close"
    columns = [table[name].fillna(table["close"]).dt.tz_convert(zone) for name in names]
    walls = [column.dt.tz_localize(None).to_numpy("datetime64[ns]") for column in columns]
    return np.array(walls).T.astype(np.int64).reshape(-1, 2, 2)


def _regular(local: Ints, days: Ints) -> Week:
    """The commonest hours of these sessions, on the weekdays that are usually open."""
    hours = Counter(map(tuple, local.reshape(-1, 4) - days[:, None] * _DAY))
    parts = np.reshape(hours.most_common(1)[0][0], (2, 2))
    counts = np.bincount(weekday_of(days))
    return Week(
        np.flatnonzero(2 * counts > counts.max()).tolist(), parts[parts[:, 1] > parts[:, 0]]
    )
