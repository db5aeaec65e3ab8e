"""What the brokers say about topics and groups, and making topics."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamhawkes import InputError

from . import _clients
from ._address import Address

_log = logging.getLogger("streamhawkes.adapters.kafka")

# Only closed segments are compacted, and a new owner reads all that is not.
STATE_CONFIG = {"cleanup.policy": "compact", "segment.bytes": str(1 << 26)}


class Topics:
    """The brokers' topics. Asking never creates one, as a consumer's asking may."""

    def __init__(self, address: Address, admin: Any) -> None:
        self._address, self._admin = address, admin
        self._names: list[str] | None = None

    async def partitions(self, topic: str) -> int | None:
        """How many partitions a topic has; None if it is not there."""
        if self._names is None:
            self._names = await self._admin.list_topics()
        if topic not in self._names:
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

    async def ensure(
        self, topic: str, partitions: int, configs: dict[str, str] | None = None
    ) -> int:
        """The partitions of a topic, which is created if it is not there."""
        if count := await self.partitions(topic):
            return count
        wanted = NewTopic(topic, partitions, 1, topic_configs=configs)
        wanted.replication_factor = -1  # The broker's own, which the constructor would refuse.
        code = (await self._admin.create_topics([wanted])).topic_errors[0][1]
        if errors.for_code(code).retriable:
            raise errors.for_code(code)
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            raise InputError(
                f"{self._address}: there is no topic {topic!r}, and the broker does not create it "
                f"({errors.for_code(code).__name__}); create it"
                + "".join(f", {name}={value}" for name, value in (configs or {}).items())
            )
        if code == 0:
            _log.info("created the topic %s with %d partition(s)", topic, partitions)
        while True:
            self._names = None
            if count := await self.partitions(topic):
                return count
            await asyncio.sleep(0.05)

    async def require_compacted(self, topic: str) -> bool:
        """Refuse a state topic from which the broker may delete. False if it does not tell."""
        try:
            asked = [ConfigResource(ConfigResourceType.TOPIC, topic)]
            (answer,) = await self._admin.describe_configs(asked)
            code, *_, entries = answer.resources[0]
        except errors.KafkaError as error:
            if not _clients.is_unsupported(error):
                raise
            return False
        if errors.for_code(code).retriable:
            raise errors.for_code(code)
        policy = {name: value for name, value, *_ in entries}.get("cleanup.policy")
        if policy not in ("compact", None):
            raise InputError(
                f"{self._address}: the state topic {topic} has cleanup.policy={policy}, so the "
                "broker would delete the states of quiet keys; set cleanup.policy=compact"
            )
        return policy is not None

    async def offsets(self, group: str, count: int) -> dict[int, Any]:
        """The group's offsets, with their metadata, in so many of the topic's partitions."""
        asked = [TopicPartition(self._address.topic, number) for number in range(count)]
        found = await self._admin.list_consumer_group_offsets(group, partitions=asked)
        return {where.partition: entry for where, entry in found.items() if entry.offset >= 0}


@asynccontextmanager
async def topics(address: Address) -> AsyncIterator[Topics]:
    """The brokers' topics, for a block that has to end in time."""
    options = address.settings.keywords(AIOKafkaAdminClient)
    admin = AIOKafkaAdminClient(**options, bootstrap_servers=address.servers)
    async with _clients.started(address, admin), asyncio.timeout(address.settings.timeout):
        yield Topics(address, admin)
