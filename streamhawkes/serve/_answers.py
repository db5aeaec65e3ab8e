"""The API's questions and answers. Their docstrings are those of the OpenAPI document."""

from http import HTTPStatus
from typing import Annotated, Any, Literal, Protocol, TypeAlias

from prometheus_client import CollectorRegistry
from pydantic import BaseModel, ConfigDict, Field

Time: TypeAlias = Annotated[
    str | float, Field(description="ISO 8601 in UTC; a number if the feed's times are no dates.")
]
State: TypeAlias = Literal["starting", "waiting", "running", "blocked", "unreachable"]
Kind: TypeAlias = Literal["surge", "drop", "silence"]
_Limit: TypeAlias = Annotated[int, Field(ge=0, le=500)]
_Offset: TypeAlias = Annotated[int, Field(ge=0, le=1_000_000_000)]


class Refusal(Exception):
    """A request that is answered with an `Error`."""

    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


class _Shape(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class Error(_Shape):
    """Why there is no answer."""

    status: int
    error: str


class Partition(_Shape):
    """A partition that this worker has."""

    partition: int
    keys: int


class Status(_Shape):
    """How the feed is going."""

    state: State
    """Starting until the code is loaded, and waiting until an event has come. Blocked is said of a
    sink, and unreachable of the source."""
    title: str | None
    time: Time | None
    """The feed's clock: its latest event, and on a live feed the silence since."""
    keys: int
    events: int
    records: int
    dead_letters: int
    events_per_second: list[float] = []
    """In each of the last seconds, oldest first."""
    lag_seconds: float | None
    """How old the last events were when they were processed."""
    silence_seconds: float | None
    """The time since any event was processed."""
    lag_messages: int | None
    """The messages that wait at the source."""
    open_incidents: int | None
    """Null if the run does not watch for incidents."""
    partitions: list[Partition] | None
    """Those whose keys this worker has; null for a source without partitions."""
    all_partitions: int
    """How many the source has, those of other workers included."""


class Incident(_Shape):
    """An incident's latest line, with its counts so far if it is open."""

    id: str
    key: str | None
    """Null for the fleet as a whole, or for a stream without keys."""
    partition: int | None
    status: Literal["open", "closed"]
    kind: Kind
    time: Time
    began: Time
    observed: int | None
    expected: float | None
    rarity: float | None
    """The mean time between clean stretches that look this bad."""
    part_of: str | None
    reason: str | None


class IncidentQuery(_Shape):
    status: Literal["open", "closed"] | None = None
    """Only these."""
    limit: _Limit = 100
    offset: _Offset = 0


class IncidentList(_Shape):
    """The open incidents from the rarest down, with parts of another last; then recent closings."""

    total: int
    incidents: list[Incident]


class History(_Shape):
    """A key's last forecasts, each for one horizon, beside what came. The oldest is first."""

    horizon: float | None
    start: list[Time]
    count: list[float | None]
    """The events that came; null if a bin was missing."""
    expected_count: list[float | None]
    low: list[float | None]
    """Nine counts in ten should lie from low to high."""
    high: list[float | None]
    is_last_open: bool
    """Whether the last horizon is still going by, so that its count may grow."""


class KeyRow(_Shape):
    """A key in brief."""

    key: str | None
    partition: int | None
    seq: int
    """How many events it has had."""
    last_event: Time
    deviation: float | None
    """How far its recent counts, or its silence, are from normal, in standard deviations."""
    observed: float | None
    """The events in the last horizon that has ended."""
    expected: float | None
    """The forecast for that horizon."""
    staleness: float | None
    incident: Kind | None
    """That of its open incident."""
    history: History | None = None


class KeyListQuery(_Shape):
    search: Annotated[str, Field(max_length=1000)] = ""
    """Only the keys that contain this, in any case."""
    sort: Literal["key", "deviation", "seq", "last_event", "staleness"] = "key"
    """A deviation counts by its size, whatever its sign."""
    order: Literal["asc", "desc"] | None = None
    """By default names ascend, and the rest descends."""
    limit: _Limit = 100
    offset: _Offset = 0
    history: bool = False
    """Whether each key comes with its history."""


class KeyList(_Shape):
    """A page of this worker's keys. With many keys it may be some seconds old."""

    total: int
    """How many match the search."""
    keys: list[KeyRow]


class KeyQuery(_Shape):
    key: str | None = None
    """Leave it out for a stream without keys."""
    partition: int | None = None
    """By default, the first that has the key."""


class Key(_Shape):
    """All that is known of one key, as of now."""

    key: str | None
    partition: int | None
    also_in: list[int]
    """This worker's other partitions that have the key, each with a state of its own."""
    last_event: Time
    forecast: dict[str, Any]
    """The record that a tick would give now, with the run's fields."""
    model: dict[str, Any] | None
    """As in a model file; null while it has none."""
    staleness: float | None
    """What its model has lately been losing, in nats an event."""
    deviation: float | None
    history: History
    incidents: list[Incident]


class Service(Protocol):
    """What a server asks. Only `is_healthy` and `events` have to answer at once.

    Any of the others may raise a `Refusal`, and none may change the run.
    """

    @property
    def registry(self) -> CollectorRegistry: ...

    def is_healthy(self) -> bool: ...

    def events(self) -> float:
        """How many this process has taken."""

    def status(self) -> Status: ...

    def keys(self, query: KeyListQuery) -> KeyList: ...

    def key(self, query: KeyQuery) -> Key: ...

    def incidents(self, query: IncidentQuery) -> IncidentList: ...
