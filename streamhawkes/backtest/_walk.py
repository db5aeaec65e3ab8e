"""The ways to deploy that are compared, and each one's walk through the history."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamhawkes._base import StreamHawkesError
from streamhawkes.backtest._request import Progress, Request, only_events
from streamhawkes.backtest._scores import LEVELS, Forecasts
from streamhawkes.events import to_events
from streamhawkes.fit import fit
from streamhawkes.io import EventBatch, RecordBatch, with_feed_values, with_table
from streamhawkes.model import Fleet, as_fleet
from streamhawkes.stream import Processor

_log = logging.getLogger(__name__)

FIELDS = ("expected_count", *LEVELS)
_BATCH_ROWS = 32_768


class Way(NamedTuple):
    """One way to run: its models, if it starts from any, and its keywords for the processor."""

    models: Fleet | None
    keywords: Mapping[str, Any]


class Output(NamedTuple):
    """All that a processor wrote. `incidents` is None if it wrote none."""

    records: pl.DataFrame
    incidents: pl.DataFrame | None


def fit_training(request: Request, keywords: Mapping[str, Any]) -> Fleet:
    """The models that `streamhawkes fit` makes of the training part: with keys, one for each."""
    (feed, reading), progress = request.feed, request.progress
    rows = feed.take(slice(int(np.searchsorted(feed.times, request.split))))

    def events_of(whole: EventBatch, key: str | None = None) -> Any:
        part = only_events(whole)
        times = part.times.view("datetime64[ns]") if part.times.dtype.kind == "i" else part.times
        types = None if part.types is None else part.types.to_numpy()
        events = to_events(times, request.ties, request.tick, types=types, marks=part.marks)
        events = with_feed_values(events, whole, reading) if reading.covariate else events
        return with_table(events, key, request.table)

    def fitting(status: str) -> None:
        progress(f"fitting the training part: {status}")

    progress("fitting the training part")
    keywords = {name: value for name, value in keywords.items() if value is not None}
    with _without_advice():
        if rows.keys is None:
            return as_fleet(fit(events_of(rows), **keywords, seed=0, progress=fitting).model)
        keys = rows.keys.to_frame("key").with_row_index()
        groups = zip(*keys.group_by("key", maintain_order=True).all(), strict=True)
        by_key = {key: events_of(rows.take(index.to_numpy()), key) for key, index in groups}
        by_key = {key: events for key, events in by_key.items() if len(events)}
        return as_fleet(fit(by_key, **keywords, per_key=True, seed=0, progress=fitting).models)


@contextmanager
def _without_advice() -> Iterator[None]:
    """A fit's advice is about a model that nobody gets, and the scores show its faults."""
    logger = logging.getLogger("streamhawkes.fit")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def ways_to_run(
    models: Fleet | None, shared: Mapping[str, Any], *, learners_take_models: bool
) -> dict[str, Way]:
    """Those that are possible, by name. `shared` are the keywords that they all get."""
    if shared.get("count") is not None:
        return {"adaptive": Way(None, {})}
    start = models if learners_take_models else None
    # With no model, a run learns online and its forecast is adaptive, so neither needs saying.
    online = {} if start is None else {"learn": "online"}
    found = {
        "frozen": Way(models, {}),
        "refitted": Way(models, {"learn": "window", "forecast": "model"}),
        "learning": Way(start, {**online, "forecast": "model"}),
        "adaptive": Way(start, online),
    }
    if models is None:
        del found["frozen"], found["refitted"]
    elif start is not None:
        Processor(models, **shared).close()
        for name in ("refitted", "learning"):
            try:
                Processor(models, **shared, **found[name].keywords).close()
            except StreamHawkesError as error:
                _log.warning("the %s model is left out: %s", name, error)
                del found[name]
        if "learning" not in found:
            found["adaptive"] = Way(models, {"forecast": "adaptive"})
    return found


def walk(
    processor: Processor, rows: EventBatch, task: str = "", progress: Progress | None = None
) -> Output:
    """Take all the rows through a processor, and tell `progress` how far the task has come."""
    batches: list[RecordBatch] = []
    with closing(processor):
        for first in range(0, len(rows), _BATCH_ROWS):
            if progress is not None:
                progress(f"{task}, {first / len(rows):.0%}")
            batches += processor.process(rows.take(slice(first, first + _BATCH_ROWS)))
        batches += processor.finish()
    frames = [batch.frame for batch in batches if len(batch.frame)] or [batches[0].frame]
    incidents = [batch.incidents for batch in batches if batch.incidents is not None]
    return Output(pl.concat(frames), pl.concat(incidents) if incidents else None)


def forecasts_at(records: pl.DataFrame, horizon: int) -> Forecasts:
    """From records of `FIELDS`, which have a column for each field and then for each horizon."""
    columns = [records.select(pl.col(f"^{name}(\\..*)?$"))[:, horizon] for name in FIELDS]
    values = np.column_stack([column.cast(pl.Float64).to_numpy() for column in columns])
    return Forecasts(values[:, 0], values[:, 1:])
