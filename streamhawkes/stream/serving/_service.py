"""A pipeline's run as the `Service` that a server asks."""

import time
from dataclasses import asdict
from http import HTTPStatus
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, ProcessCollector

from streamhawkes.serve import (
    IncidentList,
    IncidentQuery,
    Key,
    KeyList,
    KeyListQuery,
    KeyQuery,
    KeyRow,
    Partition,
    Refusal,
    State,
    Status,
)
from streamhawkes.stream._run import PipelineRun
from streamhawkes.stream.serving._lanes import LaneReader, readers_of
from streamhawkes.stream.serving._listing import Cached, IncidentIndex, KeyTable, page_of
from streamhawkes.stream.serving._metrics import Collector, clocks_of, is_healthy


class RunService:
    """Only a forecast waits for the lane's batch to end. All else is read as the feed goes on."""

    def __init__(self, run: PipelineRun) -> None:
        self._run, self.registry, table = run, CollectorRegistry(), KeyTable()
        self.registry.register(Collector(run))
        ProcessCollector(registry=self.registry)
        self._table = Cached(lambda: table.of(readers_of(run)))
        self._incidents = Cached(lambda: IncidentIndex(readers_of(run)))

    def is_healthy(self) -> bool:
        return is_healthy(self._run)

    def events(self) -> float:
        return self._run.counts["events"]

    def status(self) -> Status:
        run, readers = self._run, readers_of(self._run)
        lag, _, silence = clocks_of(run, time.time())
        totals = asdict(run.totals)
        latest = max((r for r in readers if len(r.now)), key=lambda r: r.now[0], default=None)
        return Status(
            state=self._state(),
            title=run.title,
            time=latest.written(latest.in_seconds(latest.now))[0] if latest else None,
            **{name: totals[name] for name in ("keys", "events", "records", "dead_letters")},
            lag_seconds=lag,
            silence_seconds=silence,
            lag_messages=run.backlog,
            open_incidents=len(self._incidents().open) if self._watches else None,
            partitions=self._partitions(readers) if run.is_partitioned else None,
            all_partitions=run.partitions,
        )

    def keys(self, query: KeyListQuery) -> KeyList:
        if (table := self._table()) is None:
            return KeyList(total=0, keys=[])
        total, page = page_of(table, query)
        readers = {reader.partition: reader for reader in readers_of(self._run)}
        rows = (row for row in page.iter_rows(named=True) if row["partition"] in readers)
        keys = [self._row(readers[row["partition"]], row, query.history) for row in rows]
        return KeyList(total=total, keys=keys)

    def key(self, query: KeyQuery) -> Key:
        key, readers = query.key, readers_of(self._run)
        homes = [reader for reader in readers if key in reader.lane]
        for reader in homes:
            if query.partition not in (None, reader.partition):
                continue
            if (forecast := reader.forecast(key)) is None or (slot := reader.slot_of(key)) is None:
                continue
            slots, model = np.array([slot]), reader.lane.model(key)
            _, times, silences = reader.clocks(slots)
            return Key(
                key=key,
                partition=reader.partition,
                also_in=[home.partition or 0 for home in homes if home is not reader],
                last_event=reader.written(times)[0],
                forecast=forecast,
                model=model and model.model_dump(mode="json"),
                staleness=reader.staleness(slots)[0],
                deviation=reader.deviations(slots, silences).deviation[0],
                history=reader.history(slot),
                incidents=self._incidents().of(reader.partition, key),
            )
        raise Refusal(HTTPStatus.NOT_FOUND, self._why_not(query, readers))

    def incidents(self, query: IncidentQuery) -> IncidentList:
        if not self._watches:
            raise Refusal(
                HTTPStatus.NOT_FOUND,
                "this run does not watch for incidents; give it `false_alarms` or `incidents`",
            )
        listed = self._incidents()
        found = listed.open * (query.status != "closed") + listed.closed * (query.status != "open")
        page = found[query.offset : query.offset + query.limit]
        return IncidentList(total=len(found), incidents=page)

    @property
    def _watches(self) -> bool:
        return self._run.setup.options.false_alarms is not None

    def _state(self) -> State:
        if not self._run.ready:
            return "starting"
        if not self._run.healthy:
            return "unreachable"
        if not self.is_healthy():
            return "blocked"
        return "running" if self.events() else "waiting"

    def _row(self, reader: LaneReader, row: dict[str, Any], with_history: bool) -> KeyRow:
        incidents = self._incidents().of(reader.partition, row["key"])
        slot = reader.slot_of(row["key"]) if with_history else None
        known = {name: value for name, value in row.items() if name in KeyRow.model_fields}
        return KeyRow(
            **known | {"last_event": reader.written([row["last_event"]])[0]},
            incident=next((one.kind for one in incidents if one.status == "open"), None),
            history=None if slot is None else reader.history(slot),
        )

    @staticmethod
    def _partitions(readers: list[LaneReader]) -> list[Partition]:
        return [Partition(partition=r.partition or 0, keys=len(r.stages.roster)) for r in readers]

    def _why_not(self, query: KeyQuery, readers: list[LaneReader]) -> str:
        run = self._run
        what = "stream without a key" if query.key is None else f"key {query.key!r}"
        where = "" if query.partition is None else f" in partition {query.partition}"
        if not run.is_partitioned or len(readers) == run.partitions:
            return f"there is no {what}{where}"
        held = ", ".join(str(reader.partition) for reader in readers) or "none"
        return (
            f"this worker has no {what}{where}; of the {run.partitions} partitions it has {held}, "
            "so ask the other workers"
        )
