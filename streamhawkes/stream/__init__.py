"""From events to records: the synchronous processor, and the asyncio pipeline around it."""

from streamhawkes.stream._pipeline import Pipeline
from streamhawkes.stream._processor import Processor, Totals

__all__ = ["Pipeline", "Processor", "Totals"]
