"""The queries that the driver builds."""

import json
import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import polars as pl
from pyspark.sql import DataFrame, functions

from streamhawkes import Fleet, InputError, Model, StreamHawkesError, fit, load, read_events
from streamhawkes.io import Decoder, read_covariates
from streamhawkes.stream import Processor

from ._groups import PARCELS, Packer, mark_new_checkpoints
from ._operator import Operator

_GROUPS, _MOST_GROUPS = 32, 100_000
_INCIDENT = (
    "id string, key string, status string, kind string, time string, began string, observed long, "
    "expected double, rarity double, part_of string, reason string"
)
_FITTED = (
    "key string, model string, events long, log_likelihood double, aic double, "
    "converged boolean, error string"
)


def forecast(
    events: DataFrame,
    model: Model | Mapping[Any, Model] | str | os.PathLike[str] | None,
    *,
    time: str,
    key: str | None = None,
    type: str | None = None,
    mark: str | None = None,
    groups: int | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    keep: str | Iterable[str] | None = None,
    sum: str | None = None,
    count: str | None = None,
    where: Mapping[str, object] | None = None,
    covariates: Any = None,
    **options: Any,
) -> DataFrame:
    """The records of a streaming or static DataFrame, with each key's state kept by Spark.

    A key's rows are sorted within each micro-batch. An event that cannot be used gives a row whose
    last column, ``dead_letter``, says why; in records it is null. With `false_alarms`, the column
    ``incident`` before it has the lines of incidents in the same way. Only with ``groups=1`` are
    the keys also watched as a fleet.

    Args:
        model: one for all keys, a `Fleet` or a mapping with one for each, or the path of either.
        time, key, type, mark: the columns. Times are timestamps, numbers or text.
        groups: into how many groups the keys are dealt, and so the most cores that can work at
            once. By default 32, or for a static frame as many as Spark has shuffle partitions if
            that is more. A checkpoint keeps its number.
        time_unit, time_format, time_zone: as for `read_events`.
        keep: columns of the events to copy to the records, as names or one string with commas.
        sum: a column whose total is forecast too.
        count: the column of counts, if each row is a bin of so many events. `model` is then None.
        where: the values that make a row an event, as for `read_events`. The other rows still give
            the covariates that the model needs.
        covariates: a table of them, as for `Pipeline`. It is read once, by the driver.
        **options: passed on to `Processor`, such as `horizon`, `emit`, `learn` and `lateness`.

    Example: ``forecast(trades, "model.json", time="at", key="symbol").writeStream``
    """
    if count is not None and (mark is not None or type is not None):
        raise InputError("`count` cannot go with `mark` or `type`: a bin has neither; leave it out")
    keep, mark, options["count"] = keep or (), mark or count, count
    clock = {"time_unit": time_unit, "time_format": time_format, "time_zone": time_zone}
    kept = {f"kept {name}": name for name in (keep.split(",") if isinstance(keep, str) else keep)}
    carried = kept if sum is None else kept | {"sum": sum}
    fleet, session = _as_fleet(model), events.sparkSession
    zone = time_zone or (fleet is not None and fleet.clock and fleet.clock.time_zone) or None
    models = [] if fleet is None else [fleet.default, *fleet.values()]
    names = list(dict.fromkeys(e.column for each in models if each for e in each.effects))
    if covariates is not None:
        table = read_covariates(covariates, names, key=key, **clock | {"time_zone": zone})
        options["covariates"], names = table, [name for name in names if name not in table.names]
    tested = {f"where {name}": name for name in where or ()}
    selected = carried | tested | _covariate_columns(events, names)
    chosen, inputs = _select(events, time, key, type, mark, clock=clock, kept=selected)
    if fleet and key is None:
        raise InputError("there is a model for each key, so name the keys' column with `key`")
    if options.get("total") and (key is None or groups != 1):
        raise InputError("`total` needs all the keys in one place; pass `key` and `groups=1`")
    if groups is None:
        shuffled = session.conf.get("spark.sql.shuffle.partitions")
        groups = max(_GROUPS, int(shuffled) if shuffled.isdecimal() else 0)
        groups = _GROUPS if events.isStreaming else groups
    if not isinstance(groups, int) or not 1 <= groups <= _MOST_GROUPS:
        raise InputError(f"groups is {groups!r}; give a whole number from 1 to {_MOST_GROUPS:,}")
    read = inputs | {"time_zone": zone, "whole_rows": bool(carried), "covariate": names}
    read["where"] = dict(zip(tested, where.values(), strict=True)) if where else None
    options |= {"time_zone": inputs["time_zone"], "keep": list(kept), "sum": sum and "sum"}
    is_watched = options.get("false_alarms") is not None
    options |= {"fleet_incidents": groups == 1}  # A group's keys are a random few.
    if is_watched and key is not None and groups > 1:
        logging.getLogger(__name__).warning(
            "each key is watched alone, so an outage of all is an incident of each; `groups=1` "
            "makes it one of the fleet"
        )
    with closing(Processor(fleet, **options)) as template:
        (nothing,) = template.process(Decoder("", "row").rows([]))
    columns = nothing.frame.schema
    kinds: dict[Any, str] = {pl.Float64: "double", pl.Int64: "long"}
    # Times travel as text, and names as numbers, since a name may hold a dot.
    fields = [
        f"c{k} {'string' if name == 'time' else kinds.get(dtype.base_type(), 'string')}"
        for k, (name, dtype) in enumerate(columns.items())
    ]
    schema = ", ".join([*fields, *["incident string"] * is_watched, "dead_letter string"])
    clocked = any(options.get(name) for name in ("lateness", "every", "idle", "false_alarms"))
    packer = Packer(read, inputs, groups=groups, clocked=clocked, streaming=events.isStreaming)
    operator = Operator(fleet, packer, options)
    parcels = chosen.mapInArrow(lambda batches: packer(batches), PARCELS).groupBy("group")
    if events.isStreaming:
        mark_new_checkpoints(session)
        made = parcels.applyInPandasWithState(
            operator.on_stream, schema, "state binary", "append", "NoTimeout"
        )
    else:
        made = parcels.applyInPandas(
            lambda rows: pd.DataFrame() if (records := operator.run(rows)) is None else records,
            schema,
        )
    named = {name: functions.col(f"c{k}") for k, name in enumerate(columns)}
    if "time" in named:
        named["time"] = _as_given(named["time"], _type_of(events, time), "every" in options)
    if is_watched:
        line = named["incident"] = functions.from_json("incident", _INCIDENT)
        for name in ("time", "began"):
            given = _as_given(line[name], _type_of(events, time), on_a_clock=False)
            named["incident"] = named["incident"].withField(name, given)
    for name, source in kept.items():
        column = _as_given(named.pop(name), _type_of(events, source), on_a_clock=False)
        named[f"input.{source}" if source in (*named, "dead_letter") else source] = column
    return made.select(*(column.alias(name) for name, column in named.items()), "dead_letter")


def calibrate(
    events: DataFrame,
    family: str = "hawkes",
    *,
    time: str,
    key: str,
    type: str | None = None,
    mark: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    ties: Literal["error", "merge", "spread", "rounded", "sum"] = "merge",
    tick: float | None = None,
    **options: Any,
) -> DataFrame:
    """Fit one model for each key of a static DataFrame, in parallel.

    A row has the `key`, the `model` as the JSON of a model file, `events`, `log_likelihood`, `aic`
    and `converged`; or, for a key that cannot be fitted, an `error`.

    Args:
        time, key, type, mark: the columns.
        time_unit, time_format, time_zone, ties, tick: as for `read_events`.
        family, **options: passed on to `fit`, such as `order`.

    Example: ``calibrate(trades, time="at", key="symbol", order=2).collect()``
    """
    if events.isStreaming:
        raise InputError("calibrate needs all of a key's events; give a static DataFrame")
    clock = {"time_unit": time_unit, "time_format": time_format, "time_zone": time_zone}
    chosen, read = _select(events, time, key, type, mark, clock=clock, kept={})

    def fit_one(rows: Any) -> Any:
        row = dict.fromkeys(field.split()[0] for field in _FITTED.split(","))
        try:
            (times,) = read_events(rows, **read, ties=ties, tick=tick).values()
            result = fit(times, family, **options)
            summary = result.to_dict() | {"model": json.dumps(result.model.to_dict())}
            row |= {name: summary.get(name) for name in row}
        except StreamHawkesError as error:
            row["error"] = str(error)
        return pd.DataFrame([row | {"key": rows["group"].iloc[0]}])

    # Spark would read a function's annotations as its own.
    return chosen.groupBy("group").applyInPandas(lambda rows: fit_one(rows), _FITTED)


def _covariate_columns(events: DataFrame, names: list[str]) -> dict[str, str]:
    """They keep their names, which the model knows them by."""
    for name in names:
        if name in ("time", "group", "type", "mark", "sum", "to"):
            raise InputError(f"on Spark no covariate can be named {name!r}; rename it, and refit")
        if name.partition(".")[0].casefold() not in map(str.casefold, events.columns):
            raise InputError(
                f"the model needs the covariate {name!r}; give it as a column, or in `covariates`"
            )
    return {name: name for name in names}


def _as_fleet(model: Any) -> Fleet | None:
    if isinstance(model, str | os.PathLike):
        return Fleet.load(model) if Path(model).is_dir() else Fleet({}, load(model))
    return model if model is None else Fleet(model if isinstance(model, Mapping) else {None: model})


def _select(
    events: DataFrame,
    time: str,
    key: str | None,
    type: str | None,
    mark: str | None,
    clock: dict[str, Any],
    kept: dict[str, str],
) -> tuple[DataFrame, dict[str, Any]]:
    """The columns in forms that reach Python exactly, and the options for reading them."""
    read, kind, times = dict(clock), _type_of(events, time), functions.col(time)
    if kind == "timestamp":
        # pandas would get it in the session's zone, where an hour may be skipped or repeated.
        times, read["time_unit"] = functions.unix_micros(times), "us"
    # A null would turn a column of integers into floats, which lose nanoseconds.
    columns = [times.cast("double" if kind in ("double", "float") else "string").alias("time")]
    columns.append((functions.col(key).cast("string") if key else functions.lit("")).alias("group"))
    for name, column, form in (("type", type, "string"), ("mark", mark, "double")):
        read[name] = column and name
        columns += [functions.col(column).try_cast(form).alias(name)] if column else []
    for name, column in kept.items():
        if (kind := _type_of(events, column)) == "binary" or "<" in kind:
            raise InputError(f"`keep` takes plain columns, and {column} is {kind}; make it text")
        values = functions.unix_micros(column) if kind == "timestamp" else functions.col(column)
        columns.append(values.cast("string").alias(name))
    return events.select(*columns), read | {"time": "time", "key": key and "group"}


def _type_of(events: DataFrame, column: str) -> str:
    return str(events.select(column).schema[0].dataType.simpleString())


def _as_given(text: Any, kind: str, on_a_clock: bool) -> Any:
    """A column of the records in the type that it has in the events."""
    if kind == "timestamp":
        return functions.timestamp_micros(text.cast("decimal(38,9)").cast("long"))
    return text.cast("double" if on_a_clock and kind.endswith("int") else kind)
