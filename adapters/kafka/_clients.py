"""Making aiokafka's clients with safe settings, and telling an outage from a mistake."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from streamhawkes import InputError

from ._address import Address

_log = logging.getLogger("streamhawkes.adapters.kafka")

FAILURES = (errors.KafkaError, TimeoutError)
"""What a broker's absence or refusal raises."""

_CLOSING_SECONDS = 3.0
_MISTAKES = (
    "Auth", "Sasl", "TooLarge", "InvalidTopic", "InvalidGroupId", "InvalidSession", "Policy",
    "InvalidReplication", "InvalidConfig", "Unsupported", "Incompatible",
)  # fmt: skip


class Outage:
    """Decides what follows a failure: a clear error before the first contact, and then retries."""

    def __init__(self, address: Address) -> None:
        self._address, self._reached, self._failures = address, False, 0

    def over(self) -> None:
        """Note that the broker has answered."""
        if self._failures:
            _log.info("%s: the broker answers again", self._address)
        self._reached, self._failures = True, 0

    async def wait(self, error: BaseException, stopped: Callable[[], bool] = lambda: False) -> None:
        """Wait before the next attempt, longer each time; or raise if none could succeed."""
        name = type(error).__name__
        if any(mistake in name for mistake in _MISTAKES):
            raise InputError(
                f"{self._address}: the broker refuses ({name}); check the Kafka settings, "
                "and this user's rights to the topics, the group and its transactions"
            ) from None
        if not self._reached:
            raise InputError(
                f"{self._address}: no Kafka broker answers at {self._address.servers} ({name}); "
                "check the address, that it is running, and the TLS and SASL settings"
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
    async with asyncio.timeout(address.patience):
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


def consumer(address: Address, isolation: str = "read_committed", **options: Any) -> Any:
    """A consumer that commits nothing by itself."""
    return AIOKafkaConsumer(
        **address.client,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level=isolation,
        fetch_max_wait_ms=100,
        **options,
    )


async def producer(address: Address, transactional_id: str | None = None) -> Any:
    """A producer that has started; without transactions, idempotent if the broker allows."""
    options = {
        **address.client,
        "acks": "all",
        "compression_type": address.compression,
        "max_batch_size": address.batch_bytes,
        "max_request_size": address.request_bytes,
    }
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
    """Whether this is how a broker says that it has no idempotence or transactions."""
    name = type(error).__name__
    return name == "UnknownError" or name.startswith(("Unsupported", "Incompatible"))


class Topics:
    """The brokers' topics. Asking never creates one, as a consumer's asking may."""

    def __init__(self, address: Address, admin: Any) -> None:
        self._address, self._admin = address, admin

    async def partitions(self, topic: str) -> int | None:
        """How many partitions a topic has; None if it is not there."""
        if topic not in await self._admin.list_topics():
            return None
        (found,) = await self._admin.describe_topics([topic])
        return len(found["partitions"]) or None

    async def required(self, topic: str) -> int:
        """The partitions of a topic that has to be there."""
        if count := await self.partitions(topic):
            return count
        raise InputError(
            f"{self._address}: there is no topic {topic!r}, or this user may not see it; "
            "check its name, create it, or fill it with `streamhawkes replay`"
        )

    async def ensure(self, topic: str, partitions: int, **configs: str) -> int:
        """The partitions of a topic, which is created if it is not there."""
        if count := await self.partitions(topic):
            return count
        replicas = min(len((await self._admin.describe_cluster())["brokers"]), 3)
        configs = {name.replace("_", "."): value for name, value in configs.items()}
        wanted = NewTopic(topic, partitions, replicas, topic_configs=configs)
        code = (await self._admin.create_topics([wanted])).topic_errors[0][1]
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            raise InputError(
                f"{self._address}: there is no topic {topic!r}, and the broker does not create it "
                f"({errors.for_code(code).__name__}); create it"
                + "".join(f", {name}={value}" for name, value in configs.items())
            )
        if code == 0:
            _log.info("created the topic %s with %d partition(s)", topic, partitions)
        while not (count := await self.partitions(topic)):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        return count


@asynccontextmanager
async def topics(address: Address) -> AsyncIterator[Topics]:
    """The brokers' topics, for a block that has to end in time."""
    admin = await start(address, AIOKafkaAdminClient(**address.client))
    try:
        async with asyncio.timeout(address.patience):
            yield Topics(address, admin)
    finally:
        await release(admin)
