"""Time zones, all from `zoneinfo`, so that the reader and the opening hours always agree."""

from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from streamhawkes._base import InputError, Ints

_DAY = 86_400


def zone_of(name: str | None) -> tzinfo:
    """A zone by its name, or by an offset."""
    try:
        if name is not None and name[:1] in "+-":
            return datetime.strptime(name.ljust(5, "0"), "%z").tzinfo or UTC
        return UTC if name is None else ZoneInfo(name)
    except (ValueError, OSError, ZoneInfoNotFoundError):
        raise InputError(
            f"unknown time_zone {name!r}; give one such as Europe/Paris or -06:00"
        ) from None


def instants_of(local: Ints, name: str) -> tuple[Ints, Ints]:
    """The first and the last instant at which a zone's wall clock shows each of these times.

    All are in seconds since 1970. The two differ in the hour that autumn repeats. For a time that
    spring skips, the first comes after the last.
    """
    zone = zone_of(name)

    def offsets(seconds: Ints, fold: int) -> Ints:
        walls = (datetime(1970, 1, 1) + timedelta(seconds=second) for second in seconds.tolist())
        found = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for wall in walls)
        return np.array([offset.total_seconds() for offset in found], np.int64)

    # A day with one offset at both of its ends has it throughout.
    days, day_of = np.unique(local // _DAY, return_inverse=True)
    at_start, at_end = offsets(days * _DAY, fold=0), offsets((days + 1) * _DAY - 1, fold=1)
    first, last = local - at_start[day_of], local - at_end[day_of]
    changing = first != last
    seconds, second_of = np.unique(local[changing], return_inverse=True)
    first[changing] = (seconds - offsets(seconds, fold=0))[second_of]
    last[changing] = (seconds - offsets(seconds, fold=1))[second_of]
    return first, last
