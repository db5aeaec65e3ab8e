"""What a model knows of its time: the unit, and when the clock stands still."""

from datetime import date
from typing import Literal, Self

from pydantic import model_validator

from streamhawkes.model._base import Parameters


class Clock(Parameters):
    """With `hours` or a `calendar`, all of a model's lengths of time are in open time.

    Attributes:
        unit: ``"s"`` if the events were dates, or numbers of a known unit; ``"ms"``, ``"us"`` or
            ``"ns"`` if they were a bare array of such epochs; else None.
        hours: such as ``"Mon-Fri 09:00-11:30,12:30-15:00"``. Without days, Monday to Friday.
        time_zone: that of the hours, of a periodic rate, and of dates that name none.
        calendar: an exchange's code in exchange_calendars, such as ``"XNYS"``.
        holidays: further days that are closed.

    >>> Clock(hours="09:30-16:00", time_zone="America/New_York").closes
    True
    """

    unit: Literal["s", "ms", "us", "ns"] | None = None
    hours: str | None = None
    time_zone: str | None = None
    calendar: str | None = None
    holidays: tuple[date, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.hours is not None and self.calendar is not None:
            raise ValueError("a calendar has its own hours; give `hours` or `calendar`")
        return self

    @property
    def closes(self) -> bool:
        """Whether some time does not count."""
        return self.hours is not None or self.calendar is not None
