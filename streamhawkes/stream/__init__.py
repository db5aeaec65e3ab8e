"""From events to records: the synchronous processor, and the asyncio pipeline around it."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.stream._job import Job
    from streamhawkes.stream._pipeline import Pipeline
    from streamhawkes.stream._processor import Processor, Totals
    from streamhawkes.stream._replay import Replay

__all__ = ["Pipeline", "Processor", "Totals"]

offer_lazily(__name__)
