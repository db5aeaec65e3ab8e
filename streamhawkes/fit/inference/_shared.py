"""What the classes of results have in common."""

import math
from typing import Any, NamedTuple, Protocol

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
    """What is behind a result. It is a protocol, like `os.fspath`, so that no member is public."""
    return result.__evidence__()


def plain(value: Any) -> Any:
    """The value as JSON can hold it, with None for each number that is undefined or infinite."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
