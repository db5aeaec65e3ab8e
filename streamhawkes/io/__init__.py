"""Reading events and writing records: files, pipes and iterables behind `Source` and `Sink`."""

from typing import TYPE_CHECKING

from streamhawkes._lazy import export_lazily

if TYPE_CHECKING:
    from streamhawkes.io._batch import DeadLetter, EventBatch, RecordBatch, Sink, Source
    from streamhawkes.io._events import Events
    from streamhawkes.io._read import locate, read_events
    from streamhawkes.io._sinks import open_sink, write_times
    from streamhawkes.io._sources import open_source

__all__ = [
    "DeadLetter",
    "EventBatch",
    "Events",
    "RecordBatch",
    "Sink",
    "Source",
    "locate",
    "open_sink",
    "open_source",
    "read_events",
    "write_times",
]

export_lazily(
    __name__,
    {
        "DeadLetter": "._batch",
        "EventBatch": "._batch",
        "Events": "._events",
        "RecordBatch": "._batch",
        "Sink": "._batch",
        "Source": "._batch",
        "locate": "._read",
        "open_sink": "._sinks",
        "open_source": "._sources",
        "read_events": "._read",
        "write_times": "._sinks",
    },
)
