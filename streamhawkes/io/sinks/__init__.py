"""Records as JSON Lines, CSV or Parquet, written without holding up the event loop."""

from streamhawkes.io.sinks._built_in import open_sink, write_times
from streamhawkes.io.sinks._encode import encode
from streamhawkes.io.sinks._text import cut_back, files_of
