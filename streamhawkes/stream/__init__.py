"""From events to records: the synchronous processor, and the asyncio pipeline around it.

It stands on io, the filters and the learners, and never asks which family a model has. `__all__` is
also all that an adapter needs.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.stream._adapter import Lane, PartitionedSource, Run
    from streamhawkes.stream._options import horizons_of
    from streamhawkes.stream._pipeline import Pipeline, WatchedPipeline
    from streamhawkes.stream._processor import Processor, Totals
    from streamhawkes.stream._replay import Replay
    from streamhawkes.stream._single import SingleStream
    from streamhawkes.stream.frames import forecast
    from streamhawkes.stream.store import DamagedStateError, inspect_checkpoint, is_checkpoint
    from streamhawkes.stream.warming import warm

__all__ = [
    "DamagedStateError",
    "Lane",
    "PartitionedSource",
    "Pipeline",
    "Processor",
    "Run",
    "SingleStream",
    "Totals",
]

offer_lazily(__name__)
