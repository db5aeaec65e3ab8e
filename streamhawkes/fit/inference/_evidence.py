"""What a result was computed from, for those of our packages that go on from a result.

A released result has no public member for this. It answers `evidence_of` as a path answers
`os.fspath`, through a protocol.
"""

from typing import NamedTuple, Protocol

from streamhawkes.events import Window
from streamhawkes.fit._request import Request
from streamhawkes.model import Model


class Evidence(NamedTuple):
    """A model, the events that it was fitted or tested on, and the request if it was fitted."""

    model: Model
    windows: list[Window]
    request: Request | None


class _Result(Protocol):
    def __evidence__(self) -> Evidence: ...


def evidence_of(result: _Result) -> Evidence:
    """What is behind a `FitResult` or a `GoodnessOfFit`."""
    return result.__evidence__()
