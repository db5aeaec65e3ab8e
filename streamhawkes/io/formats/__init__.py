"""From bytes, frames, messages and Python objects to batches of events.

It reads times through `times`, and opens no file.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.io.formats._items import Items, as_feed, snapshot
    from streamhawkes.io.formats._jsonl import JsonLines
    from streamhawkes.io.formats._layout import Header
    from streamhawkes.io.formats._lines import CHUNK_BYTES, MAX_LINE, Block, as_utf8
    from streamhawkes.io.formats._parquet import MAGIC, parquet_rows
    from streamhawkes.io.formats._parser import Parser, format_of
    from streamhawkes.io.formats._rows import BATCH_ROWS, Converter

offer_lazily(__name__)
