"""From bytes, frames, messages and Python objects to batches of events.

It finds the time through `columns`, and reads it through `times`.
"""

from streamhawkes.io.formats._archives import data_files, natural
from streamhawkes.io.formats._converter import Converter
from streamhawkes.io.formats._items import Items, as_feed, detached
from streamhawkes.io.formats._jsonl import JsonLines
from streamhawkes.io.formats._layout import Header
from streamhawkes.io.formats._lines import CHUNK_BYTES, MAX_LINE, Block, as_utf8
from streamhawkes.io.formats._parser import Parser, format_of
from streamhawkes.io.formats._rows import BATCH_ROWS, FEW_ROWS
