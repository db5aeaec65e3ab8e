"""The contract with a source that stores the states itself, beside its partitions."""

from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from typing import Any, Protocol, TypeAlias, runtime_checkable

from streamhawkes.io import EventBatch, RecordBatch, Sink

Write: TypeAlias = Callable[[Sink, RecordBatch], Awaitable[None]]
StoreChanges: TypeAlias = Callable[[bytes, Mapping[str | None, bytes | None]], Awaitable[None]]


class Lane(Protocol):
    """The states of one partition, as `Run.open` gives them. Make one call at a time.

    `resume` it if a state is stored, `feed` it each batch, and `commit` whenever that is `due`.
    `PartitionedSource` has an example.

    Attributes:
        unsaved: whether anything has happened since the last commit. Set it to ask for one.
    """

    unsaved: bool

    @property
    def due(self) -> bool:
        """Whether it is time to commit."""

    async def resume(
        self, state: bytes, name: str, remedy: str, records: Iterable[tuple[str | None, bytes]] = ()
    ) -> Any:
        """Take up what was stored, and give the position of the last batch in it.

        After `commit_changes`, that is the last state, and each key with its last record.
        Errors call the state `name`, and advise `remedy` if it does not fit the run. After a
        `DamagedStateError` the lane is as it was, so an earlier state can be tried.
        """

    def feed(self, batch: EventBatch, arrived: float) -> AsyncGenerator[RecordBatch, None]:
        """Yield the batch's records once the sinks have them. Times are `time.monotonic`'s."""

    def wait(self, silent_since: float) -> AsyncGenerator[RecordBatch, None]:
        """The same for what a silence has made due: held events, ticks and incidents."""

    async def commit(self, store: Callable[[bytes], Awaitable[None]]) -> None:
        """Make the sinks durable, and then await `store` with the state, which is opaque."""

    async def commit_changes(self, store: StoreChanges, *, everything: bool = False) -> None:
        """The same with the keys apart: `store` also gets a record for each that has changed.

        That is since the last commit or `resume`, unless `everything` is asked for. A key that has
        been forgotten has None. The state and the records must be stored together or not at all.
        """


class Run(Protocol):
    """What a pipeline lends to a `PartitionedSource`, which has an example.

    Attributes:
        sinks: by role, ``"records"``, ``"dead_letters"`` and ``"incidents"``; any may be absent.
            One that writes to a file has its `path`.
        stopping: whether to commit and end.
        pulse: the most seconds between two calls of a silent lane's `wait`; None if it needs none.
        healthy: set it to whether the source can be read.
        backlog: set it to the number of messages that wait, if that is known.
        partitions: set it to the number that the source has, those of other workers included.
        exactly_once: set it to whether each record is delivered exactly once.
        incidents: count in it, by kind, what you warn of. The metrics show it.
    """

    healthy: bool
    backlog: int | None
    partitions: int
    exactly_once: bool | None
    incidents: Counter[str]

    @property
    def sinks(self) -> Mapping[str, Sink]: ...
    @property
    def stopping(self) -> bool: ...
    @property
    def pulse(self) -> float | None: ...

    async def prepare(self) -> None:
        """Load the compiled code. It may take many seconds, so call it before joining a group."""

    def open(self, partition: int, write: Write | None = None) -> Lane:
        """A lane that has seen nothing. `write` delivers its records in place of `Sink.write`."""

    async def drop(self, partition: int | None = None) -> None:
        """Give up a partition's lane, or all of them, without a commit."""


@runtime_checkable
class PartitionedSource(Protocol):
    """A `Source` that a pipeline does not read; it lets the source drive the run.

    >>> import asyncio, time, streamhawkes as sh
    >>> from streamhawkes.io import Decoder
    >>> class Log:
    ...     def batches(self): raise TypeError("a Log is read by a Pipeline")
    ...     async def drive_partitions(self, run):
    ...         await run.prepare()
    ...         lane = run.open(0)
    ...         for batch in Decoder("the log", "offset").messages([b"1", b"2"], range(2)):
    ...             async for records in lane.feed(batch, time.monotonic()):
    ...                 yield records
    >>> async def main():
    ...     return [record["seq"] async for record in sh.Pipeline(Log())]
    >>> asyncio.run(main())
    [1, 2]
    """

    def drive_partitions(self, run: Run) -> AsyncGenerator[RecordBatch, None]:
        """Yield all that the lanes yield, until the run is stopping."""
