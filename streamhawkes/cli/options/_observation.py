"""What the commands that read a whole file share: when its events were observed."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from streamhawkes._base import InputError, counted
from streamhawkes.cli._terminal import note
from streamhawkes.cli.options._shared import Input, option

_option = partial(option, "Window")


@dataclass(frozen=True)
class Observation:
    """When the events were observed."""

    start: Annotated[str | None, _option("TIME", "By default, at the first event.")] = None
    end: Annotated[str | None, _option("TIME", "By default, at the last event.")] = None
    split_gap: Annotated[float | None, _option("DT", "Split at longer silences.")] = None
    hours: Annotated[str | None, _option("HH:MM-HH:MM", "Keep and split by trading hours.")] = None

    def read(self, file: str, options: Input) -> dict[str, Any]:
        """The file's realisations, as the `times`, `start` and `end` of a call."""
        from streamhawkes.events import split_events
        from streamhawkes.io import locate, read_events

        events = read_events(file, **options.keywords())
        parts = list(events.values()) if isinstance(events, dict) else [events]
        if self.split_gap is not None or self.hours is not None:
            if self.start is not None or self.end is not None:
                raise InputError(
                    "each session has its own start and end; leave out --start and --end"
                )
            split = partial(
                split_events, gap=self.split_gap, hours=self.hours, time_zone=options.time_zone
            )
            sessions = [session for part in parts for session in split(part)]
            closed = sum(map(len, parts)) - sum(map(len, sessions))
            note(
                f"split into {counted(len(sessions), 'session')}; "
                f"left out {counted(closed, 'event')} outside the sessions"
            )
            return {"times": sessions}
        clock = {name: getattr(options, name) for name in ("time_unit", "time_format", "time_zone")}
        bounds = {
            name: None if text is None else [locate(part, text, **clock) for part in parts]
            for name, text in (("start", self.start), ("end", self.end))
        }
        return {"times": events, **bounds}
