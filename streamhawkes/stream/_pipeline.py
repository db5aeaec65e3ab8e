"""The asyncio pipeline: a source, the processor, and a sink or a reader."""

import asyncio
import json
import logging
import os
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing
from datetime import datetime
from typing import Any, cast

import numpy as np
import polars as pl

from streamhawkes._base import InputError, Ties, counted, duration, file_identity, whole_number
from streamhawkes.events import missing_covariate
from streamhawkes.filters import State, stale_warning
from streamhawkes.io import (
    BuiltIn,
    EventBatch,
    RecordBatch,
    Sink,
    Source,
    are_paths,
    open_sink,
    open_source,
)
from streamhawkes.model import Fleet, Model, Models, as_fleet, as_settled_fleet, check_combination
from streamhawkes.monitor import DEFAULT_FALSE_ALARMS, Maintenance
from streamhawkes.stream._adapter import PartitionedSource
from streamhawkes.stream._driver import Driver
from streamhawkes.stream._lane import ThreadedLane
from streamhawkes.stream._options import Horizons, Learn, Length, Options
from streamhawkes.stream._processor import Totals
from streamhawkes.stream._queue import ReadAhead
from streamhawkes.stream._run import PipelineRun
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.records import Records

_log = logging.getLogger(__name__)

_RECORDS_A_TURN = 256
# These decide what an event is, so a checkpoint must agree with them.
_READ_OPTIONS = ("time", "key", "type", "mark", "where", "match", "time_unit", "time_format")


class Pipeline:
    """Streams a source through a model: `run` it into a sink, or read it with ``async for``.

    On a live source, or with a `dead_letter` target, an event that cannot be used is set aside and
    counted. Otherwise it is an error. Lengths of time are in the model's unit.

    Args:
        source: a path, ``"-"`` for standard input, a URL, a `Source`, or any iterable or async
            iterable of times or of mappings that hold them.
        model: one for all keys, a `Fleet` or a mapping with one for each, or the path of either.
            With none, each key learns its own.
        horizon: the time within which events are counted, or several such times.
        emit: the records' fields, as names or as one string with commas.
        ties, tick: what to do with a key's events of one time, and the clock's resolution.
        learn: ``"off"``, ``"online"`` or ``"window"``, or an `OnlineLearning` or `WindowLearning`.
        forecast: ``"adaptive"`` corrects the counts and their bounds by what has come since earlier
            forecasts, and ``"model"`` gives the model's own. By default they adapt if it learns.
        sum: a column whose total is forecast too, in the fields ``expected_sum`` and ``sum_q90``.
        total: also forecast all keys together, in records whose key is null.
        alert_rate: the share of events that a true model flags in the field ``alert``.
        checkpoint: a folder in which the run keeps its state, and from which a rerun goes on.
        checkpoint_interval: the least seconds between two checkpoints, or two Kafka commits.
        dead_letter: where events that cannot be used go: a path, a URL or a `Sink`.
        metrics: serve Prometheus metrics at this port on loopback, or at ``"host:port"``.
        serve: the same for the live page and the JSON API, with the metrics.
        serve_token: the secret that its clients must send. Any interface but loopback needs one.
        gauges: at most 100 keys whose forecasts are metrics, as names or one string with commas.
        queue_size: how many batches may wait between two stages.
        lateness: hold each event until the feed is so far past it, and take them in order.
        reorder_limit: the most events to hold for that; by default 100,000.
        max_jump: an event that is further ahead of the feed waits until another confirms it.
        every: make a record for each key at each multiple of this time, instead of one an event.
        idle: forget a key that has been silent for longer.
        max_keys: the most keys at one time; by default a million.
        hours, time_zone, calendar: opening hours as for `fit`, in place of the model's own.
        keep: columns of the input to copy to the records, as names or one string with commas.
        incidents: where a line goes as each incident opens and closes: a path, a URL or a `Sink`.
        false_alarms: the false incidents that a key may have; ``"1/30d"`` by default. Given
            without `incidents`, those come only with the `batches`.
        maintenance: windows that the monitor leaves out, as ``"[KEY@]START/END"`` or tuples.
        count: the column of counts, if each row is a bin of so many events. There is then no model.
        running_total: whether that column is a running total, which may reset.
        covariate: columns of the feed to read as covariates. Those that the model needs are read
            anyway, so this is for a model that a rollout may bring.
        covariates: a table of times and values, as for `fit`. `deploy` reads it again.
        known_ahead: whether that table is known in advance, so that counts follow its later rows.
        time, key, type, mark: the columns that hold these, by name or number.
        where, match, time_unit, time_format, format, encoding: how to read, as for `read_events`.
        follow: wait at a file's end for more, also through rotation.

    >>> import asyncio, streamhawkes as sh
    >>> async def main():
    ...     model = sh.Model(immigration=sh.Poisson(rate=2.0))
    ...     async for record in Pipeline([0.5, 1.25], model, emit="seq,residual"):
    ...         print(record)
    >>> asyncio.run(main())
    {'seq': 1, 'residual': None}
    {'seq': 2, 'residual': 1.5}
    """

    def __init__(
        self,
        source: Any,
        model: Models | None = None,
        *,
        horizon: Horizons = None,
        emit: str | Iterable[str] | None = None,
        ties: Ties = "merge",
        tick: Length | None = None,
        learn: Learn = None,
        forecast: str | None = None,
        sum: str | int | None = None,
        total: bool = False,
        alert_rate: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_interval: float = 1.0,
        dead_letter: str | os.PathLike[str] | Sink | None = None,
        metrics: int | str | None = None,
        serve: int | str | None = None,
        serve_token: str | None = None,
        gauges: str | Iterable[str] | None = None,
        queue_size: int = 2,
        lateness: Length | None = None,
        reorder_limit: int | None = None,
        max_jump: Length | None = None,
        every: Length | None = None,
        idle: Length | None = None,
        max_keys: int | None = None,
        hours: str | None = None,
        time_zone: str | None = None,
        calendar: str | None = None,
        keep: str | Iterable[str] | None = None,
        incidents: str | os.PathLike[str] | Sink | None = None,
        false_alarms: str | float | None = None,
        maintenance: Maintenance = None,
        count: str | int | None = None,
        running_total: bool = False,
        covariate: str | Iterable[str] | None = None,
        covariates: Any = None,
        known_ahead: bool = False,
        time: str | int | Sequence[str | int] | None = None,
        key: str | int | None = None,
        type: str | int | None = None,
        mark: str | int | None = None,
        where: Mapping[Any, object] | None = None,
        match: str | None = None,
        time_unit: str | None = None,
        time_format: str | None = None,
        format: str | None = None,
        encoding: str | None = None,
        follow: bool = False,
    ) -> None:
        if incidents is not None and false_alarms is None:
            false_alarms = DEFAULT_FALSE_ALARMS
        arguments = dict(locals())
        self._addresses = None
        if not (serve is None and metrics is None and gauges is None):
            from streamhawkes.serve import Addresses
            from streamhawkes.stream.serving import gauged_keys

            self._addresses = Addresses.of(serve, serve_token, metrics)
            arguments["gauges"] = gauged_keys(gauges, is_served=any(self._addresses))
        if count is not None:
            check_combination(count=True, types=type is not None, marks=mark is not None)
            arguments["mark"] = count  # So any source that reads marks reads counts.
        self._keeps_numbers = time_unit is None and time_format in ("number", "gaps")
        fleet, is_open = None if model is None else self._fleet(model), isinstance(source, Source)
        zone = time_zone
        if zone is None and fleet is not None and fleet.clock and not _are_instants(source):
            zone = fleet.clock.time_zone
        elif zone not in (None, "UTC") and _are_instants(source) and _have_no_zone(source):
            _log.warning(
                "these dates have no zone, and are taken as local time in %s here, but as UTC by a "
                "fit; if they are UTC, leave out `time_zone`", zone,
            )  # fmt: skip
        self._source = source = open_source(
            source,
            **{name: arguments[name] for name in _READ_OPTIONS},
            time_zone=zone,
            format=format,
            encoding=encoding,
            follow=follow,
        )
        live = getattr(source, "live", True)
        tolerant = live or dead_letter is not None
        reads_columns = bool(keep) or sum is not None
        if isinstance(source, BuiltIn):
            source.reading.mark_keyword = "mark" if count is None else "count"
            source.reading.tolerant, source.reading.whole_rows = tolerant, reads_columns
            on_one_clock = not (every is None and idle is None and false_alarms is None)
            on_one_clock |= total or ties == "sum"
            source.order = "arrival" if lateness is not None else "time" if on_one_clock else "key"
        elif reads_columns and hasattr(source, "pass_columns"):
            source.pass_columns()
        of_times = {"time_unit": time_unit, "time_format": time_format, "time_zone": zone}
        arguments["table_reading"] = {"key": key, **of_times}
        setup = Setup(fleet, Options.among(arguments | {"live": live, "tolerant": tolerant}))
        amount = None if sum is None else str(sum)
        if isinstance(source, BuiltIn):
            source.reading.keep, source.reading.amount = setup.keep, amount
        elif setup.keep and hasattr(source, "keep_columns"):
            source.keep_columns([*setup.keep, *([] if amount in (None, *setup.keep) else [amount])])
        if of_feed := setup.covariates and setup.covariates.of_feed:
            _read_covariates_from(source, of_feed)
        reading = getattr(source, "reading", None)
        read = {name: getattr(reading, name, None) for name in (*_READ_OPTIONS, "time_zone")}
        # Under `where`, these decide which rows a source gives, and so what its position means.
        read["covariate"] = sorted(of_feed) if of_feed and read["where"] else None
        if not is_open:  # The zone of a model may change at a rollout, so that one is not fixed.
            read["time_zone"] = read["time_zone"] and time_zone
        interval = duration("checkpoint_interval", checkpoint_interval)
        inputs = json.loads(json.dumps(read, default=_plain))
        self._run = PipelineRun(setup, inputs, interval, scoring=self._addresses is not None)
        self._run.is_partitioned = isinstance(source, PartitionedSource)
        size = whole_number("queue_size", queue_size, 1)
        self._driver = Driver(source, self._run, checkpoint, size)
        if checkpoint is not None and isinstance(source, PartitionedSource):
            _log.warning("this source keeps the state itself, so %s is not used", checkpoint)
        self._incidents = incidents
        self._inputs = {name: _files(arguments[name]) for name in ("source", "model", "covariates")}
        self._dead_letter, self._started = dead_letter, False

    @property
    def horizon(self) -> float | tuple[float, ...] | None:
        """The time within which events are counted, or several; None if each key has its own."""
        return self._run.setup.horizon

    @property
    def totals(self) -> Totals:
        """What has been processed so far; from Kafka, in the partitions that this worker has."""
        return self._run.totals

    def state(self, key: str | None = None) -> State:
        """A copy of one key's state. It may be a few batches ahead of the records delivered.

        It takes the names that `models` gives, and does not wait for a batch that is under way.
        Its counts are the model's own, and its times are as `Processor.state` says.
        """
        lane, name = self._find(key)
        return lane.state(name)

    def model(self, key: str | None = None) -> Model | None:
        """One key's model now, as `state` finds it; None if it has none yet."""
        lane, name = self._find(key)
        return lane.model(name)

    def models(self) -> dict[str | None, Model]:
        """Each key's model now.

        Each partition of a topic has its own. Where there are several, a stream without a key is
        named by its partition's number, and a key that is in more than one is ``"key@number"``.
        """
        lanes = list(self._run.lanes.items())
        found = [(number, *pair) for number, lane in lanes for pair in lane.models().items()]
        homes = Counter(key for _, key, _ in found)
        models: dict[str | None, Model] = {}
        for number, key, model in found:
            if key is None and (self._run.partitions > 1 or homes[key] > 1):
                models[str(number)] = model
            else:
                models[key if homes[key] == 1 else f"{key}@{number}"] = model
        return models

    def open_incidents(self) -> pl.DataFrame:
        """A row for each, with its counts so far. It may be a few batches ahead of the sinks."""
        frames = [lane.open_incidents() for lane in list(self._run.lanes.values())]
        return pl.concat([frame for frame in frames if len(frame)] or frames[:1])

    def deploy(self, models: Models) -> None:
        """Go on under other models from the next batch on. A key whose model changes starts warm.

        Models that cannot serve this feed raise, and the old ones go on. Reading, checking and
        perhaps compiling them takes time, so a service calls this through `asyncio.to_thread`.
        """
        given, one = self._run.inputs, np.ones(1)
        columns = EventBatch(
            times=one,
            written=pl.Series(one),
            places=np.arange(1),
            keys=None if given["key"] is None else pl.Series([""]),
            types=None if given["type"] is None else pl.Series([""]),
            marks=None if given["mark"] is None else one,
        )
        fleet = self._fleet(as_settled_fleet(models))
        self._run.deploy(fleet, columns if hasattr(self._source, "reading") else None)

    def stop(self) -> None:
        """Read no more events. The run ends when those already read have their records."""
        self._run.stopping = True
        self._driver.stop()

    async def run(self, sink: Any = "-", *, format: str | None = None) -> Totals:
        """Write every record to a path, to ``"-"`` for standard output, to a URL or to a `Sink`.

        With None, they go nowhere: that is for a run that is only to write incidents.
        """
        self._require_own_files(sink)
        opened = None if sink is None else open_sink(sink, format=format)
        async with aclosing(self._stream(opened)) as batches:
            async for _ in batches:
                pass
        return self.totals

    async def batches(self) -> AsyncGenerator[RecordBatch, None]:
        """The records as data frames, which is much faster than one at a time.

        A checkpoint counts a batch as delivered once the next one is asked for.
        """
        # In a task of its own, the run can finish its last checkpoint even as the program ends.
        async with aclosing(ReadAhead(self._stream(None), 0)) as batches:
            async for records in batches:
                yield records

    async def __aiter__(self) -> AsyncGenerator[dict[str, Any], None]:
        async with aclosing(ReadAhead(self._stream(None), 0)) as batches:
            async for records in batches:
                unbuilt = cast("Records", records)
                left = unbuilt.size
                for first in range(0, left, _RECORDS_A_TURN):
                    # A reader that never awaits anything else must not starve the loop.
                    if first:
                        await asyncio.sleep(0)
                    for record in unbuilt.dicts(first, _RECORDS_A_TURN):
                        self._driver.unread = (left := left - 1) > 0
                        yield record

    async def _stream(self, sink: Sink | None) -> AsyncGenerator[RecordBatch, None]:
        if self._started:
            raise InputError("this pipeline has run already; make a new one")
        self._require_own_files(None)
        self._started, run, source = True, self._run, self._source
        async with AsyncExitStack() as stack:
            stack.push_async_callback(asyncio.to_thread, self._release)
            targets = {
                "records": sink,
                "dead_letters": self._dead_letter,
                "incidents": self._incidents,
            }
            for role, target in targets.items():
                if target is not None:
                    run.sinks[role] = open_sink(target)
                    stack.push_async_callback(run.sinks[role].close)
            if self._addresses is not None:
                from streamhawkes.serve import serving
                from streamhawkes.stream.serving import RunService

                stack.enter_context(serving(RunService(run), self._addresses))
            if isinstance(source, PartitionedSource):
                run.resume_sinks({}, rewind=False)
                batches = source.drive_partitions(run)
            else:
                batches = self._driver.drive()
            async for records in await stack.enter_async_context(aclosing(batches)):
                yield records
        self._conclude()

    def _require_own_files(self, sink: Any) -> None:
        """Refuse an output that would overwrite an input, or another output."""
        taken = {file: name for name, files in self._inputs.items() for file in files}
        outputs = {"sink": sink, "dead_letter": self._dead_letter, "incidents": self._incidents}
        for name, target in outputs.items():
            for file in _files(target):
                if (first := taken.setdefault(file, name)) != name:
                    raise InputError(
                        f"`{name}` is the same file as `{first}`; write somewhere else"
                    )

    def _fleet(self, models: Models) -> Fleet:
        """The models; in their own numbers, and not in seconds, if the feed's are kept too."""
        fleet = as_fleet(models)
        if self._keeps_numbers and fleet.clock and fleet.clock.unit not in (None, "s"):
            return fleet.mapped(lambda model: model.model_copy(update={"clock": None}))
        return fleet

    def _find(self, key: str | None) -> tuple[ThreadedLane, str | None]:
        for number, lane in list(self._run.lanes.items()):
            names = [key]
            if number is not None and key is not None:
                names += [None if key == str(number) else key.removesuffix(f"@{number}")]
            for name in names:
                if name in lane:
                    return lane, name
        return self._run.first, key

    def _release(self) -> None:
        self._run.healthy = False
        for lane in self._run.lanes.values():
            lane.close()

    def _conclude(self) -> None:
        run, totals = self._run, self.totals
        if totals.merged:
            _log.info("merged %s that tied with the one before", counted(totals.merged, "event"))
        self._report_covariates()
        if run.reasons and not (totals.events or run.stopping):
            raise InputError(f"none of the events could be used; the first is {run.first_letter}")
        if run.reasons:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in run.reasons.items())
            kept = "see the dead letters" if self._dead_letter else "`dead_letter` keeps them"
            events = counted(run.reasons.total(), "event")
            _log.warning("could not use %s (%s); %s", events, reasons, kept)

    def _report_covariates(self) -> None:
        presents = [lane.present for lane in self._run.lanes.values() if lane.present]
        if not (presents and (events := self.totals.events)):
            return
        for name, count in sum((present.stale for present in presents), Counter[str]()).items():
            if all(name in present.unseen() for present in presents) and not self._run.stopping:
                raise InputError(missing_covariate(name))
            level = logging.WARNING if 100 * count > events else logging.INFO
            _log.log(level, "%s", stale_warning(name, count))


class WatchedPipeline(Pipeline):
    """A pipeline whose running figures and lanes the command line reads."""

    @property
    def figures(self) -> PipelineRun:
        return self._run

    def refits_owed(self) -> list[Callable[[], None]]:
        """Once the run has ended: a call for each refit that a live source has left undone."""
        return [finish for lane in self._run.lanes.values() for finish in lane.refits_owed()]


def _read_covariates_from(source: Source, names: tuple[str, ...]) -> None:
    """A source that can only pass its columns on gives no rows that `where` leaves out."""
    if isinstance(source, BuiltIn):
        source.reading.covariate = names
    elif hasattr(source, "pass_covariates"):
        source.pass_covariates(names)
    elif hasattr(source, "pass_columns"):
        source.pass_columns()


def _files(given: Any) -> list[Hashable]:
    """The identities of the files that an argument names, if it is a path or a list of paths."""
    if not are_paths(given):
        return []
    paths = given if isinstance(given, list | tuple) else [given]
    found = (file_identity(path) for path in paths if path != "-" and "://" not in str(path))
    return [identity for identity in found if identity is not None]


def _are_instants(source: Any) -> bool:
    """Whether these are times in memory, which `fit` takes as UTC, and so not in a model's zone."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    return isinstance(first, np.ndarray | np.datetime64 | datetime)


def _have_no_zone(instants: Any) -> bool:
    first = instants[0] if isinstance(instants, list | tuple) else instants
    return first.tzinfo is None if isinstance(first, datetime) else bool(first.dtype.kind == "M")


def _plain(value: Any) -> Any:
    """A value of `where` as JSON can hold it, the same in every run."""
    return sorted(map(str, value)) if isinstance(value, Iterable) else str(value)
