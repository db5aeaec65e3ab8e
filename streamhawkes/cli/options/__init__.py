"""The options, in groups: each is a dataclass that gives its values as the library's keywords."""

from streamhawkes.cli.options._fitting import Fitting
from streamhawkes.cli.options._running import Learning, Service, Watching
from streamhawkes.cli.options._shared import (
    AsJson,
    Files,
    Input,
    KnownAhead,
    Observation,
    Opening,
    Outside,
    Report,
    Seed,
    length,
    option,
    source_of,
    title_of,
    with_groups,
)
