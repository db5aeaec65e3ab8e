"""What a run settles before it reads: its group, its state topic, its guarantee and its start."""

import hashlib
import logging
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from streamhawkes import InputError
from streamhawkes.io import Sink
from streamhawkes.stream import Run

from . import _clients
from ._address import Address
from ._decode import KEY, PARTITION, Encoding
from ._settings import UnavailableError
from ._sink import KafkaSink
from ._topics import STATE_CONFIG, Topics, topics

_log = logging.getLogger("streamhawkes.adapters.kafka")

INCIDENTS = (
    "added_partitions", "deleted_messages", "interruptions", "lost_states", "rewinds",
    "skipped_messages", "tombstones", "unchecked_state_topics",
)  # fmt: skip


@dataclass
class Plan:
    """What all the partitions of a worker share.

    Attributes:
        group: None for a run that stores nothing, and takes nothing from any other.
        state_partitions: how many partitions the state topic has.
        inherited: a state topic, and its partitions, that stands in while the run's is empty.
        local_sinks: the sinks on the source's own brokers, which can join its transactions.
        began_with: how many partitions the topic had when the group began.
    """

    address: Address
    run: Run
    encoding: Encoding
    group: str | None = None
    state_topic: str = ""
    state_partitions: int = 1
    inherited: tuple[str, int] | None = None
    transactional: bool = False
    local_sinks: list[Sink] = field(default_factory=list)
    began_with: int = 0

    def note_partitions(self, partitions: int, began_with: int | None = None) -> None:
        """Note how many partitions the topic has now, and warn if that is more than it had."""
        self.began_with = first = min(self.began_with or partitions, began_with or partitions)
        self.run.partitions = partitions
        if partitions - first > self.run.incidents["added_partitions"]:
            self.run.incidents["added_partitions"] = partitions - first
            _log.warning(
                "%s has grown from %d to %d partitions; a key that its producer now sends to "
                "another one starts there anew, with seq 1", self.address, first, partitions,
            )  # fmt: skip


async def make_plan(
    address: Address, encoding: Encoding, run: Run, outage: _clients.Outage
) -> Plan:
    plan, asked = Plan(address, run, encoding), address.options.get("guarantee")
    run.incidents.update(dict.fromkeys(INCIDENTS, 0))
    async with topics(address) as found:
        plan.note_partitions(count := await found.required(address.topic))
        outage.reached()
        await _name_group(plan, found)
        for sink in run.sinks.values():
            if isinstance(sink, KafkaSink) and {*sink.address.servers} == {*address.servers}:
                if sink.address.topic in (address.topic, plan.state_topic):
                    raise InputError(f"{sink.address} is read by this run; write to another")
                await sink.prepare(found, count)
                plan.local_sinks.append(sink)
        if plan.group is not None:
            plan.state_partitions = await found.ensure(plan.state_topic, count, STATE_CONFIG)
            if not await found.require_compacted(plan.state_topic):
                run.incidents["unchecked_state_topics"] = 1
                _log.warning(
                    "the broker does not say whether %s is compacted; if it deletes by age, the "
                    "states of quiet keys will be lost", plan.state_topic,
                )  # fmt: skip
    obstacle = await _obstacle(plan)
    if obstacle and asked == "exactly-once":
        raise InputError(f"{address}: exactly-once is impossible, as {obstacle}; leave it out")
    run.exactly_once = plan.transactional = not obstacle
    if plan.group is None:
        _log.log(
            logging.INFO if hasattr(run.sinks.get("records"), "path") else logging.WARNING,
            "this run is in no group, so it stores nothing and a rerun starts again; "
            "?group=NAME in the URL makes it resume",
        )  # fmt: skip
    elif obstacle and not asked:
        _log.warning(
            "in the group %s, records are delivered at least once, as %s, so a crash can repeat "
            "some; ?guarantee=at-least-once in the URL accepts that", plan.group, obstacle,
        )  # fmt: skip
    else:
        guarantee = "at least once" if obstacle else "exactly once"
        _log.info("in the group %s, records are delivered %s", plan.group, guarantee)
    if encoding.reading.key is None and count > 1:
        _log.warning(
            "%s has %d partitions and there is no `key`, so each is a stream, and the records "
            'do not say which; pass `key` with a field, `key="%s"` or `key="%s"`',
            address, count, KEY, PARTITION,
        )  # fmt: skip
    return plan


async def _name_group(plan: Plan, found: Topics) -> None:
    """Runs share a default group only if they read one topic and write to one place."""
    options, topic = plan.address.options, plan.address.topic
    # The first release gave this group to every run whose records did not go to Kafka.
    common, sink = f"streamhawkes.{topic}", plan.run.sinks.get("records")
    path: Path | None = getattr(sink, "path", None)
    if group := options.get("group"):
        plan.group, plan.state_topic = group, f"{group}.{topic}.state"
        # A default group's name stands for that group, with its state topic.
        was_common = group == common and await found.partitions(f"{common}.state")
        is_default = was_common or group.startswith(f"{common}.")
        if is_default and not await found.partitions(plan.state_topic):
            plan.state_topic = f"{group}.state"
    elif isinstance(sink, KafkaSink):
        plan.group = f"{common}.{sink.address.topic}"
    elif options.get("state_topic"):
        plan.group = f"{common}.{options['state_topic']}"
    else:
        if path is not None and (name := _name_of_file(path)):
            plan.group = f"{common}.{name}"
        if "start" not in options and (
            state_partitions := await found.partitions(f"{common}.state")
        ):
            plan.inherited = f"{common}.state", state_partitions
    plan.state_topic = options.get("state_topic") or plan.state_topic or f"{plan.group}.state"
    if plan.group and not re.fullmatch(r"[\w.-]{1,249}", plan.state_topic, re.ASCII):
        raise InputError(
            f"{plan.address}: {plan.state_topic!r} cannot be the state topic's name; give a "
            "state_topic in the URL with at most 249 letters, digits, dots and dashes"
        )


def _name_of_file(path: Path) -> str | None:
    """None for a device or a pipe, which says nothing about who reads it."""
    if (path.exists() and not path.is_file()) or path.absolute().parts[1] in ("dev", "proc"):
        return None
    digest = hashlib.sha256(bytes(path.absolute())).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9]', '-', path.name)[:40]}-{digest}"


async def _obstacle(plan: Plan) -> str | None:
    """Why there can be no transactions, if there cannot."""
    if plan.address.options.get("guarantee") == "at-least-once":
        return "the URL asks"
    if plan.run.sinks.get("records") not in plan.local_sinks:
        return "they do not go to a topic at the same address"
    try:
        await _clients.release(await _clients.producer(plan.address, f"{plan.state_topic}.probe"))
    except TimeoutError:
        raise UnavailableError(
            "the transaction coordinator, which does not answer (fewer than three brokers need a "
            "lower transaction.state.log.replication.factor)"
        ) from None
    except _clients.FAILURES as error:
        if not _clients.is_unsupported(error):
            raise
        return "the broker has no transactions"
    return None


def start_of(address: Address) -> str | int:
    """``earliest``, ``latest``, or milliseconds since 1970."""
    if (start := address.options.get("start", "earliest")) in ("earliest", "latest"):
        return start
    try:
        # In a URL, the plus before a zone reads as a space.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d[.\d]*) (?=\d\d(:?\d\d)?$)", r"\1+", start))
    except ValueError:
        raise InputError(
            f"{address}: start is {start!r}; give earliest, latest, or a time such as "
            "2025-03-01T09:30:00Z"
        ) from None
    return max(round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000), 0)


async def first_offset(address: Address, consumer: Any, where: Any, start: str | int) -> int:
    """Where a partition is read from, by its messages' own timestamps if the start is a time."""
    if isinstance(start, int):
        found = await _clients.in_time(address, consumer.offsets_for_times({where: start}))
        if found[where] is not None:
            return int(found[where].offset)
    ask = consumer.beginning_offsets if start == "earliest" else consumer.end_offsets
    return int((await _clients.in_time(address, ask([where])))[where])
