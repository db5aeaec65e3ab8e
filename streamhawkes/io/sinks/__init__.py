"""Records as JSON Lines, CSV or Parquet, written without holding up the event loop."""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.io.sinks._built_in import open_sink, write_times
    from streamhawkes.io.sinks._encode import encode
    from streamhawkes.io.sinks._outlet import sync_folder

offer_lazily(__name__)
