"""Many keys on many machines: the processor as a Spark operator, and calibration in parallel.

The executors need streamhawkes installed.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from streamhawkes import InputError, Model, StreamHawkesError, fit, read_events
from streamhawkes.io import DeadLetter, Decoder, EventBatch, RecordBatch
from streamhawkes.stream import Processor

try:
    import pandas as pd
    from pyspark.sql import DataFrame, functions
except ImportError as error:
    raise ImportError(f"{error}; install the extra: pip install 'streamhawkes[spark]'") from None

__all__ = ["calibrate", "forecast"]

_CLOCK_OPTIONS = ("time_unit", "time_format", "time_zone")
_FITTED = (
    "key string, model string, events long, log_likelihood double, aic double, "
    "converged boolean, error string"
)


def forecast(
    events: DataFrame,
    model: Model | None,
    *,
    time: str,
    key: str | None = None,
    type: str | None = None,
    mark: str | None = None,
    **options: Any,
) -> DataFrame:
    """The records of a streaming or static DataFrame, with each key's state kept by Spark.

    A key's rows are sorted within each micro-batch. An event that cannot be used gives a row whose
    last column, ``dead_letter``, says why; in records it is null.

    Args:
        time, key, type, mark: the columns. Times are timestamps, numbers or text.
        **options: `time_unit`, `time_format` and `time_zone`, as for `read_events`; and those of
            `Processor`, such as `horizon`, `emit`, `learn` and `lateness`.
    """
    chosen, read = _select(events, time, key, type, mark, options)
    with closing(Processor(model, **options)) as template:
        options |= {"horizon": template.horizon}
        (nothing,) = template.process(Decoder("", "row").rows([]))
    columns = nothing.frame.schema
    kinds: dict[Any, str] = {pl.Float64: "double", pl.Int64: "long"}
    # Times travel as text, and names as numbers, since a name may hold a dot.
    fields = [
        f"c{k} {'string' if name == 'time' else kinds.get(dtype.base_type(), 'string')}"
        for k, (name, dtype) in enumerate(columns.items())
    ]
    schema = ", ".join([*fields, "dead_letter string"])
    operator, groups = _Operator(model, read, options), chosen.groupBy("group")
    if events.isStreaming:
        made = groups.applyInPandasWithState(
            operator.on_stream, schema, "state binary", "append", "NoTimeout"
        )
    else:
        made = groups.applyInPandas(lambda rows: operator.run([rows], None), schema)
    named = {name: functions.col(f"c{k}") for k, name in enumerate(columns)}
    if "time" in named:
        named["time"] = _as_given(named["time"], _type_of(events, time), "every" in options)
    return made.select(*(column.alias(name) for name, column in named.items()), "dead_letter")


def calibrate(
    events: DataFrame,
    family: str = "hawkes",
    *,
    time: str,
    key: str,
    type: str | None = None,
    mark: str | None = None,
    **options: Any,
) -> DataFrame:
    """Fit one model for each key of a static DataFrame, in parallel.

    A row has the `key`, the `model` as the JSON of a model file, `events`, `log_likelihood`, `aic`
    and `converged`; or, for a key that cannot be fitted, an `error`.

    Args:
        time, key, type, mark: the columns.
        **options: `time_unit`, `time_format`, `time_zone`, `ties` and `tick`, as for
            `read_events`; and those of `fit`, such as `order`.
    """
    if events.isStreaming:
        raise InputError("calibrate needs all of a key's events; give a static DataFrame")
    chosen, read = _select(events, time, key, type, mark, options)
    read |= {name: options.pop(name) for name in ("ties", "tick") if name in options}

    def fit_one(rows: Any) -> Any:
        row = dict.fromkeys(field.split()[0] for field in _FITTED.split(","))
        try:
            (own,) = read_events(rows, **read).values()
            result = fit(own, family, **options)
            summary = result.to_dict() | {"model": json.dumps(result.model.to_dict())}
            row |= {name: summary.get(name) for name in row}
        except StreamHawkesError as error:
            row["error"] = str(error)
        return pd.DataFrame([row | {"key": rows["group"].iloc[0]}])

    # Spark would read a function's annotations as its own.
    return chosen.groupBy("group").applyInPandas(lambda rows: fit_one(rows), _FITTED)


class _Operator:
    """What an executor does with one key's rows."""

    def __init__(self, model: Model | None, read: dict[str, Any], options: dict[str, Any]) -> None:
        self._model, self._read, self._options = model, read, options

    def on_stream(self, key: Any, parts: Iterable[Any], state: Any) -> Iterator[Any]:
        yield self.run(parts, state)

    def run(self, parts: Iterable[Any], state: Any) -> Any:
        rows, notes = pd.concat(list(parts)), {}
        with closing(Processor(self._model, tolerant=True, **self._options)) as processor:
            if state is not None and state.exists:
                name, remedy = "the state in Spark's checkpoint", "use a new checkpointLocation"
                notes = processor.restore(bytes(state.get[0]), self._read, name, remedy)
            decoder = Decoder("", "row", notes.get("clock"), **self._read)
            batch = decoder.rows(rows)
            ordered = replace(batch.take(_order(batch)), dead_letters=batch.dead_letters)
            made = list(processor.process(ordered))
            if state is None:
                made += processor.finish()
            else:
                state.update((processor.save({"clock": decoder.settled()}, self._read),))
        key = rows["group"].iloc[0] if self._read["key"] else None
        return _as_pandas(made, key if isinstance(key, str) else None)


def _order(batch: EventBatch) -> Any:
    """By time; and as Spark gives rows in no fixed order, ties by type and then by mark."""
    types = None if batch.types is None else batch.types.rank("dense").to_numpy()
    return np.lexsort([own for own in (batch.marks, types, batch.times) if own is not None])


def _as_pandas(made: list[RecordBatch], key: str | None) -> Any:
    times = pl.col("^time$").cast(pl.String)
    frames = [records.frame.with_columns(times) for records in made]
    names = frames[0].columns
    letters: list[DeadLetter] = [letter for records in made for letter in records.dead_letters]
    why = [f"{letter.reason}: {letter.problem}: {letter.record}" for letter in letters]
    refused = pl.DataFrame(
        {"key": [key] * len(why), "dead_letter": why},
        dict.fromkeys(["key", "dead_letter"], pl.String),
    )
    whole = pl.concat([*frames, refused], how="diagonal")
    columns = [whole[name].alias(f"c{k}") for k, name in enumerate(names)]
    return pl.DataFrame([*columns, whole["dead_letter"]]).to_pandas()


def _select(
    events: DataFrame,
    time: str,
    key: str | None,
    type: str | None,
    mark: str | None,
    options: dict[str, Any],
) -> tuple[DataFrame, dict[str, Any]]:
    """The columns in forms that reach Python exactly, and the options for reading them."""
    read = {name: options.pop(name, None) for name in _CLOCK_OPTIONS}
    kind, times = _type_of(events, time), functions.col(time)
    if kind == "timestamp":
        # pandas would get it in the session's zone, where an hour may be skipped or repeated.
        times, read["time_unit"] = functions.unix_micros(times), "us"
    # A null would turn a column of integers into floats, which lose nanoseconds.
    columns = [times.cast("double" if kind in ("double", "float") else "string").alias("time")]
    columns.append((functions.col(key).cast("string") if key else functions.lit("")).alias("group"))
    for name, column, form in (("type", type, "string"), ("mark", mark, "double")):
        read[name] = column and name
        columns += [functions.col(column).try_cast(form).alias(name)] if column else []
    return events.select(*columns), read | {"time": "time", "key": key and "group"}


def _type_of(events: DataFrame, column: str) -> str:
    return str(events.select(column).schema[0].dataType.simpleString())


def _as_given(text: Any, kind: str, on_a_clock: bool) -> Any:
    """The times of records in the type that those of the events have."""
    if kind == "timestamp":
        return functions.timestamp_micros(text.cast("decimal(38,9)").cast("long"))
    return text.cast("double" if on_a_clock and kind.endswith("int") else kind)
