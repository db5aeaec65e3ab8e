"""A run's running figures, and the forecasts of chosen keys, as Prometheus metrics."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, product

import numpy as np
import polars as pl
from prometheus_client import Metric
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    SummaryMetricFamily,
)

from streamhawkes._base import InputError
from streamhawkes.monitor import KINDS
from streamhawkes.serve import Refusal
from streamhawkes.stream._options import names_of
from streamhawkes.stream._run import PipelineRun
from streamhawkes.stream._shared import LATENCIES
from streamhawkes.stream.serving._lanes import readers_of

_REASONS = ("malformed", "late", "future", "tie", "type", "mark", "key-limit", "no-model", "closed")
# How long a partition that has fallen quiet still counts towards the lag.
_RECENT_SECONDS = 60.0
# Only so many keys get a series of their own, and those above this many nats are counted as stale.
_STALEST_KEYS, _STALE = 20, 0.05
_NAMED_INCIDENTS = _GAUGED_KEYS = 100
# A sink that takes longer than this over one call is blocked.
_BLOCKED_SECONDS = 5.0


class Collector:
    """Reads the run when it is scraped, so that the endpoint costs nothing in between."""

    def __init__(self, run: PipelineRun) -> None:
        self._run, self._lock = run, threading.Lock()
        self._score = self._gains = self._losses = 0.0

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            run, counts = self._run, self._run.counts
            # A log score has either sign, and `rate()` takes any fall of a counter for a restart.
            step, self._score = counts["log_score"] - self._score, counts["log_score"]
            self._gains = gains = self._gains + max(step, 0)
            self._losses = losses = self._losses + max(-step, 0)
        lag, ahead, silence = clocks_of(run, time.time())
        for name, text, value in (
            ("events", "Events that went into a state.", counts["events"]),
            ("merged_events", "Events that tied with the one before.", counts["merged"]),
            ("records", "Records delivered.", run.records),
            ("checkpoints", "Checkpoints committed.", run.checkpoints),
            ("scored_events", "Events that were given a log score.", counts["scored"]),
            ("log_score_gains", "What the sum of the log scores has risen by, in nats.", gains),
            ("log_score_losses", "What it has fallen by.", losses),
        ):
            yield CounterMetricFamily(f"streamhawkes_{name}", text, value)
        for name, text, level in (
            ("healthy", "1 while the source can be read and no sink is blocked.", is_healthy(run)),
            ("sink_blocked_seconds", "How long a sink has been at one call.", run.blocked_seconds),
            ("keys", "Keys that have a state.", run.totals.keys),
            ("exactly_once", "1 if the source delivers each record once.", run.exactly_once),
            ("lag_seconds", "How old the last events were when they were processed.", lag),
            ("clock_ahead_seconds", "How far they were ahead of this machine's clock.", ahead),
            ("silence_seconds", "The time since any event was processed.", silence),
            ("calendar_end_seconds", "When the calendar ends.", run.setup.timeline.calendar_end),
            ("lag_messages", "Messages that wait at the source.", run.backlog),
        ):
            gauge = GaugeMetricFamily(f"streamhawkes_{name}", text)
            if level is not None:
                gauge.add_metric([], level)
            yield gauge
        yield SummaryMetricFamily(
            "streamhawkes_log_score",
            "The log scores, whose sum can fall.",
            count_value=int(counts["scored"]),
            sum_value=counts["log_score"],
        )
        yield from _staleness(run)
        yield from _incidents(run)
        yield from _forecasts(run)
        reasons = dict.fromkeys(_REASONS, 0) | dict(run.reasons)
        yield _labelled("dead_letters", "Events that could not be used.", "reason", reasons)
        learning = {k.removeprefix("bank."): n for k, n in counts.items() if k.startswith("bank.")}
        for name, value in ({"refits": 0} | learning).items():
            yield CounterMetricFamily(f"streamhawkes_{name}", "A count of the learner's.", value)
        yield _labelled("incidents", "What the source has warned of.", "kind", dict(run.incidents))
        yield HistogramMetricFamily(
            "streamhawkes_latency_seconds",
            "From reading an event to delivering its record.",
            list(zip([*map(str, LATENCIES), "+Inf"], accumulate(run.latencies), strict=True)),
            run.latency_sum,
        )


def is_healthy(run: PipelineRun) -> bool:
    return run.healthy and run.blocked_seconds < _BLOCKED_SECONDS


def _staleness(run: PipelineRun) -> Iterator[Metric]:
    by_key: dict[str, float] = {}
    stale = 0
    for reader in readers_of(run):
        names = reader.stages.roster.names
        values = reader.staleness(np.arange(len(names)))
        stale += int(np.count_nonzero(values > _STALE))
        for slot in np.argsort(-values)[:_STALEST_KEYS].tolist():
            if values[slot] >= 0:  # Partitions may have the same key, or none.
                key = names[slot] or ""
                by_key[key] = max(by_key.get(key, 0.0), float(values[slot]))
    stalest = GaugeMetricFamily(
        "streamhawkes_staleness", "What the stalest models lose, in nats an event.", labels=["key"]
    )
    for key in sorted(by_key, key=by_key.__getitem__)[-_STALEST_KEYS:]:
        stalest.add_metric([key], by_key[key])
    yield stalest
    yield GaugeMetricFamily("streamhawkes_stale_keys", f"Keys staler than {_STALE}.", stale)


def _incidents(run: PipelineRun) -> Iterator[Metric]:
    """The open incidents: all are counted, and the first of those that page are also named."""
    if run.setup.options.false_alarms is None:
        return
    frames = [lane.open_incidents() for lane in list(run.lanes.values())]
    scope = (
        pl.when(pl.col("part_of").is_not_null())
        .then(pl.lit("part"))
        .when(pl.col("key").is_null())
        .then(pl.lit("fleet"))
        .otherwise(pl.lit("key"))
    )
    # The oldest first, so that a new one never takes the series of one that is still open.
    columns = "kind", pl.col("key").fill_null(""), scope.alias("scope")
    found = pl.concat(frame.sort("began").select(*columns) for frame in frames)
    counts = {(kind, scope): n for kind, scope, n in found.group_by("kind", "scope").len().rows()}
    counted = GaugeMetricFamily(
        "streamhawkes_open_incidents", "Incidents that are open.", labels=["kind", "scope"]
    )
    for labels in product(filter(None, KINDS), ("fleet", "key", "part")):
        counted.add_metric(labels, counts.get(labels, 0))
    yield counted
    named = GaugeMetricFamily(
        "streamhawkes_incident_open", "1 for an open incident that pages.", labels=["kind", "key"]
    )
    paging = found.filter(pl.col("scope") != "part").sort("scope", maintain_order=True)
    for labels in (
        paging.select("kind", "key").unique(maintain_order=True)[:_NAMED_INCIDENTS].rows()
    ):
        named.add_metric(labels, 1)
    yield named
    sink = run.sinks.get("incidents")
    yield GaugeMetricFamily(
        "streamhawkes_undelivered_incidents", "Lines that wait.", getattr(sink, "backlog", 0)
    )
    yield CounterMetricFamily(
        "streamhawkes_lost_incidents", "Lines that a full outbox dropped.", getattr(sink, "lost", 0)
    )


def gauged_keys(gauges: str | Iterable[str] | None, *, is_served: bool) -> list[str]:
    """The keys whose forecasts are to be metrics, each once."""
    if gauges is None:
        return []
    if not is_served:
        raise InputError("`gauges` are among the metrics; add `serve` or `metrics`")
    if len(keys := list(dict.fromkeys(map(str, names_of(gauges))))) > _GAUGED_KEYS:
        raise InputError(
            f"`gauges` names {len(keys):,} keys, and the limit is {_GAUGED_KEYS}; "
            "the API at /api/keys has the others"
        )
    return keys


def _forecasts(run: PipelineRun) -> Iterator[Metric]:
    """The empty name also stands for a stream without keys. A long batch leaves a gap."""
    if not (chosen := run.setup.options.gauges):
        return
    family = GaugeMetricFamily(
        "streamhawkes_forecast", "A field as of now.", labels=["key", "partition", "field"]
    )
    with suppress(Refusal):
        for reader, name in product(readers_of(run), chosen):
            key = name if name in reader.lane else name or None
            partition = "" if reader.partition is None else str(reader.partition)
            for field, value in ((key in reader.lane and reader.forecast(key)) or {}).items():
                if isinstance(value, int | float) and field != "time":
                    family.add_metric([name, partition, field], value)
    yield family


def _labelled(name: str, text: str, label: str, counts: dict[str, int]) -> Metric:
    family = CounterMetricFamily(f"streamhawkes_{name}", text, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def clocks_of(run: PipelineRun, now: float) -> tuple[float | None, float | None, float | None]:
    """The worst lane's lag, how far any lane's feed is ahead of this machine, and the silence.

    Silence is no lag. Only if a backlog stands still does the lag grow between two batches.
    """
    lanes = [(lane.newest, lane.fed_at) for lane in list(run.lanes.values())]
    if not (fed := [at for _, at in lanes if at is not None]):
        return None, None, None
    silence = max(now - max(fed), 0.0)
    if not (dated := [(newest, at) for newest, at in lanes if newest is not None and at]):
        return None, None, silence
    lags = [at - newest for newest, at in dated if now - at < _RECENT_SECONDS]
    if run.backlog and not lags:
        lags = [now - max(newest for newest, _ in dated)]
    return max([0.0, *lags]), max(0.0, *(newest - at for newest, at in dated)), silence
