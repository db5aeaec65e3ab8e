"""The options of `run` for a feed that is messy and a process that may be killed."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any

from streamhawkes.cli.options._shared import option

_feed = partial(option, "A messy feed")
_service = partial(option, "Operations")


@dataclass(frozen=True)
class Service:
    """How to keep running. An option that is not given is left to the library."""

    follow: Annotated[bool, _feed(None, "Tail the file, through rotation.", "--follow")] = False
    lateness: Annotated[float | None, _feed("DT", "Reorder events that are up to so late.")] = None
    reorder_limit: Annotated[int | None, _feed("N", "Hold at most so many; 100,000.")] = None
    max_jump: Annotated[float | None, _feed("DT", "Doubt a time that is further ahead.")] = None
    dead_letter: Annotated[str | None, _feed("SINK", "Where unusable events go.")] = None
    idle: Annotated[float | None, _feed("DT", "Forget a key after so long a silence.")] = None
    max_keys: Annotated[int | None, _feed("N", "The most keys at once; 1,000,000.")] = None
    checkpoint: Annotated[str | None, _service("DIR", "Keep the state here, and resume.")] = None
    checkpoint_interval: Annotated[
        float | None, _service("SECONDS", "Between checkpoints or Kafka commits; 1.")
    ] = None
    metrics: Annotated[str | None, _service("[HOST:]PORT", "Serve Prometheus metrics.")] = None

    def keywords(self) -> dict[str, Any]:
        """The options as a pipeline takes them."""
        return {name: value for name, value in asdict(self).items() if value is not None}
