"""The stored form of a state, and a folder of checkpoints. It touches no model."""

from streamhawkes.stream.store._copy import SLICE_SECONDS, KeysCopy
from streamhawkes.stream.store._folder import Changes, Checkpoints
from streamhawkes.stream.store._inspection import inspect_checkpoint, is_checkpoint
from streamhawkes.stream.store._saved import (
    DamagedStateError,
    Saved,
    StoredKeys,
    from_held_events,
    from_plain,
    held_events,
    keep_in_held_events,
    plain,
)
