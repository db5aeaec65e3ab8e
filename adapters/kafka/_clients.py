"""Making aiokafka's clients with safe settings, and telling an outage from a mistake."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient

from streamhawkes import InputError

from ._address import Address
from ._settings import UnavailableError

_log = logging.getLogger("streamhawkes.adapters.kafka")

FAILURES = (errors.KafkaError, TimeoutError)
"""What a broker's absence or refusal raises."""

Headers: TypeAlias = Sequence[tuple[str, bytes]]
Message: TypeAlias = tuple[int, bytes | None, bytes | None, Headers]
"""A partition, a key, a value and headers."""

_CLOSING_SECONDS = 3.0
_FIRST_TRIES = 6
# More of aiokafka's records alive at once would wake the garbage collector, at a fifth of all time.
_RECORDS_A_POLL, _MOST_FETCHED = 300, 100_000
_MISTAKES = (
    "Auth", "Sasl", "TooLarge", "InvalidTopic", "InvalidGroupId", "InvalidSession", "Policy",
    "InvalidReplication", "InvalidConfig", "Unsupported", "Incompatible", "InvalidTransaction",
    "InvalidTimestamp", "InvalidRequest", "InvalidRequired", "InvalidCommit", "InconsistentGroup",
    "FencedInstance", "SecurityDisabled",
)  # fmt: skip
# Rejections count as one lasting refusal unless work goes on for so long after the last of them.
_MOST_REJECTIONS, _REJECTION_SECONDS = 5, 300.0


class _RejectedError(errors.KafkaError):  # type: ignore[misc]
    """A broker has rejected messages. Only trying again shows whether it always will.

    aiokafka has one name for a passing fault of the broker's and for an invalid record.
    """


class Outage:
    """Decides what follows a failure: a clear error before the first contact, and then retries."""

    def __init__(self, address: Address) -> None:
        self._address, self._reached, self._failures = address, False, 0
        self._rejections, self._rejected_at = 0, 0.0

    def reached(self) -> None:
        """Note that the address is right."""
        self._reached = True

    def over(self) -> None:
        """Note that the work goes on."""
        if self._failures:
            _log.info("%s: the broker answers again", self._address)
        self._reached, self._failures = True, 0
        # Other partitions, and the messages before the bad one, still get through.
        if time.monotonic() - self._rejected_at > _REJECTION_SECONDS:
            self._rejections = 0

    async def wait(self, error: BaseException, stopped: Callable[[], bool] = lambda: False) -> None:
        """Wait before the next attempt, longer each time; or raise if none could succeed."""
        while isinstance(error.__cause__, errors.KafkaError):  # aiokafka wraps what it cannot mend.
            error = error.__cause__
        name = type(error).__name__
        if isinstance(error, UnavailableError):
            name = error.args[0]
        elif isinstance(error, _RejectedError):
            name, self._rejected_at = "a broker's rejection of messages", time.monotonic()
            self._rejections += 1
            if self._rejections >= _MOST_REJECTIONS:
                raise InputError(error.args[0]) from None
        elif any(mistake in name for mistake in _MISTAKES):
            raise InputError(
                f"{self._address}: the broker refuses ({name}); check the Kafka settings, "
                "and this user's rights to the topics, the group and its transactions"
            ) from None
        # The broker that was asked may be the one of several that is down.
        again = isinstance(error, errors.NodeNotReadyError) and self._failures < _FIRST_TRIES
        if not (self._reached or again):
            servers = ",".join(self._address.servers)
            raise InputError(
                f"{self._address}: no Kafka broker answers at {servers} ({name}); "
                "check the address and the one that it advertises, that it is running, and the "
                "TLS and SASL settings"
            ) from None
        if self._failures % 10 == 0:
            _log.warning("%s: interrupted by %s; trying again", self._address, name)
        until = time.monotonic() + min(0.1 * 2.0 ** min(self._failures, 10), 5.0)
        self._failures += 1
        while time.monotonic() < until and not stopped():  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def start(address: Address, client: Any) -> Any:
    """The client once it has connected. One that cannot is released."""
    try:
        await in_time(address, client.start())
    except BaseException:
        await release(client)
        raise
    return client


async def in_time(address: Address, answer: Awaitable[Any]) -> Any:
    """The answer, or `TimeoutError`: by itself aiokafka waits for some for ever."""
    async with asyncio.timeout(address.settings.timeout):
        return await answer


async def release(client: Any) -> None:
    """Close a client, also one that still waits for a broker that has gone."""
    # A fenced producer leaves its error in a future, which asyncio would print as never retrieved.
    waiter = getattr(getattr(client, "_txn_manager", None), "_transaction_waiter", None)
    if waiter is not None:
        waiter.add_done_callback(lambda done: done.cancelled() or done.exception())
    try:
        async with asyncio.timeout(_CLOSING_SECONDS):
            await (client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())
    except (*FAILURES, asyncio.CancelledError) as error:
        if isinstance(client, AIOKafkaProducer):
            # Its stop() waits to deliver, and it has no public way to give up.
            with suppress(*FAILURES):
                if sender := getattr(client, "_sender", None):
                    await sender.close()
            await client.client.close()
        task = asyncio.current_task()
        if isinstance(error, asyncio.CancelledError) and task is not None and task.cancelling():
            raise


def consumer(address: Address, group: str | None = None) -> Any:
    """A consumer that commits nothing by itself."""
    return AIOKafkaConsumer(
        **address.settings.keywords(AIOKafkaConsumer),
        bootstrap_servers=address.servers,
        group_id=group,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )


@dataclass
class Fetched:
    """Some messages of one partition, as columns."""

    offsets: list[int] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)
    timestamps: list[int | None] = field(default_factory=list)
    headers: list[Headers] = field(default_factory=list)

    def without_tombstones(self) -> "Fetched":
        """The messages that have a value. One without only says that its key has been deleted."""
        if None not in self.values:
            return self
        rows = [row for row, value in enumerate(self.values) if value is not None]
        return Fetched(*([column[row] for row in rows] for column in vars(self).values()))


async def fetch(consumer: Any, seconds: float) -> dict[Any, Fetched]:
    """By partition, the messages that have come, or the first that come in that time."""
    found: dict[Any, Fetched] = defaultdict(Fetched)
    # During a rebalance, getmany pays no heed to its own timeout.
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds + 0.5):
            for _ in range(_MOST_FETCHED // _RECORDS_A_POLL):
                wait = 0 if found else seconds * 1000
                polled = await consumer.getmany(timeout_ms=wait, max_records=_RECORDS_A_POLL)
                if not polled:
                    break
                while polled:
                    where, messages = polled.popitem()
                    columns = found[where]
                    columns.offsets += [message.offset for message in messages]
                    columns.keys += [message.key for message in messages]
                    columns.values += [message.value for message in messages]
                    columns.timestamps += [message.timestamp for message in messages]
                    columns.headers += [message.headers for message in messages]
    return dict(found)


@asynccontextmanager
async def started(address: Address, client: Any) -> AsyncIterator[Any]:
    """The client, connected during a block."""
    await start(address, client)
    try:
        yield client
    finally:
        await release(client)


async def producer(address: Address, transactional_id: str | None = None) -> Any:
    """A producer that has started; without transactions, idempotent if the broker allows.

    Starting one ends the transaction of any other that has its id, and fences that one off.
    """
    options = address.settings.keywords(AIOKafkaProducer)
    options |= {"bootstrap_servers": address.servers, "acks": "all"}
    try:
        made = AIOKafkaProducer(
            **options, enable_idempotence=True, transactional_id=transactional_id
        )
        return await start(address, made)
    except errors.KafkaError as error:
        if transactional_id is not None or not is_unsupported(error):
            raise
    return await start(address, AIOKafkaProducer(**options))


def is_unsupported(error: BaseException) -> bool:
    """Whether this is how a broker says that it has not got a feature."""
    name = type(error).__name__
    return name == "UnknownError" or name.startswith(("Unsupported", "Incompatible"))


async def send(address: Address, producer: Any, topic: str, messages: Iterable[Message]) -> None:
    """Return when the brokers have the messages, which are made and packed off the event loop."""
    keyless = False

    def pack() -> Iterator[tuple[int, Any]]:
        nonlocal keyless
        filling: dict[int, Any] = defaultdict(producer.create_batch)
        for partition, key, value, headers in messages:
            keyless |= key is None
            while not filling[partition].append(
                timestamp=None, key=key, value=value, headers=headers
            ):
                yield partition, filling.pop(partition)
        rest.extend(filling.items())

    rest: list[tuple[int, Any]] = []
    receipts, full = [], pack()

    async def hand_over(partition: int, batch: Any) -> None:
        sending = producer.send_batch(batch, topic, partition=partition)
        receipts.append(await guarded(address, sending))

    try:
        # The brokers store one batch while the next is packed.
        while ready := await asyncio.to_thread(next, full, None):
            await hand_over(*ready)
        for ready in rest:
            await hand_over(*ready)
        await in_time(address, asyncio.gather(*receipts))
    except (errors.UnknownError, errors.CorruptRecordException) as error:
        remedy = "see the broker's log, and that topic's settings and validation"
        if keyless:
            remedy = f"they have no key, so the topic must not be compacted; or else {remedy}"
        raise _RejectedError(
            f"the broker keeps rejecting messages to the topic {topic} ({type(error).__name__}); "
            f"{remedy}"
        ) from None
    finally:
        for receipt in receipts:
            if not receipt.cancel() and not receipt.cancelled():
                receipt.exception()  # Or asyncio would print it as never retrieved.


async def guarded(address: Address, step: Awaitable[Any]) -> Any:
    """A producer's step, in time. On one that has failed, aiokafka merely asserts."""
    try:
        return await in_time(address, step)
    except AssertionError as error:
        raise errors.KafkaError from error
