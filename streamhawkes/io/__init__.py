"""Reading events and writing records: files, pipes and iterables behind `Source` and `Sink`.

`follow` and `sinks` stand on `formats`, that on `columns`, and that on `times`.
It touches `events` and `_numeric`, and no model.
"""

from typing import TYPE_CHECKING

from streamhawkes._base import offer_lazily

if TYPE_CHECKING:
    from streamhawkes.events import UNITS, Events
    from streamhawkes.io._batch import (
        NO_EVENTS,
        DeadLetter,
        EventBatch,
        RecordBatch,
        Sink,
        Source,
        join_frames,
    )
    from streamhawkes.io._covariates import (
        CovariateTable,
        covariate_names,
        with_feed_values,
        with_table,
    )
    from streamhawkes.io._decoder import Decoder, encode_records
    from streamhawkes.io._inputs import are_paths
    from streamhawkes.io._inspection import Inspection, inspect_events
    from streamhawkes.io._offline import (
        Table,
        locate,
        read_covariates,
        read_events,
        read_in_memory,
        read_whole,
    )
    from streamhawkes.io._reading import Reading, listing, quote
    from streamhawkes.io._sources import BuiltIn, open_source, resume_source
    from streamhawkes.io._words import moment
    from streamhawkes.io.sinks import open_sink, write_times

__all__ = [
    "DeadLetter",
    "Decoder",
    "EventBatch",
    "Events",
    "Inspection",
    "RecordBatch",
    "Sink",
    "Source",
    "encode_records",
    "inspect_events",
    "locate",
    "open_sink",
    "open_source",
    "read_covariates",
    "read_events",
    "write_times",
]

offer_lazily(__name__)
