"""Rows from Parquet and from data frames."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from streamhawkes.io._reading import Reading
from streamhawkes.io.columns import as_text, choose, names_time
from streamhawkes.io.formats._compression import GrowthLimit
from streamhawkes.io.formats._rows import Rows

MAGIC = b"PAR1"
_SLICE_ROWS = 1 << 19


def parquet_rows(source: Path | bytes, reading: Reading, growth: GrowthLimit) -> Iterator[Rows]:
    """The rows of a file, or of its bytes."""
    try:
        scan = pl.scan_parquet(source, glob=False, hive_partitioning=False)
        growth.add(scan.select(pl.len()).collect().item())
        yield from frame_rows(scan, reading)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise reading.error(
            f"it is not a whole Parquet file ({str(error).splitlines()[0]}); "
            "fetch or write it again, or pass `format`"
        ) from None


def frame_rows(scan: pl.LazyFrame, reading: Reading) -> Iterator[Rows]:
    """The chosen columns, a slice at a time. Struct fields have dotted names."""
    reading.counted = "row"
    if lists := _lists_of_times(scan, reading):
        scan = scan.filter(pl.col(lists[0]).list.len() > 0).explode(lists)
    leaves = list(_leaves(scan.collect_schema(), "", None))
    if not leaves:
        return
    names, columns, dtypes = zip(*leaves, strict=True)
    head = scan.head(1).select(
        (pl.lit(None) if _is_opaque(dtype) else column).alias(str(index))
        for index, (_, column, dtype) in enumerate(leaves)
    )
    first = [value for column in head.collect() for value in as_text(column)]
    choice = choose(names, first, reading)
    if choice.carried:
        choice = replace(choice, carried=[i for i in choice.carried if not _is_opaque(dtypes[i])])
    for index in choice.used:
        if _is_opaque(dtypes[index]) and (index not in choice.time or dtypes[index].is_nested()):
            raise reading.error(
                f"{choice.title(index)} holds {dtypes[index]}; choose a column of plain values"
            )
    chosen = scan.select(columns[index].alias(str(index)) for index in choice.used)
    for start in range(0, scan.select(pl.len()).collect().item(), _SLICE_ROWS):
        frame = chosen.slice(start, _SLICE_ROWS).collect()
        yield Rows(frame, np.arange(start + 1, start + 1 + len(frame)), choice)


def _lists_of_times(scan: pl.LazyFrame, reading: Reading) -> list[str]:
    """The column that has a list of times in each row, if any has, and those that go with it."""
    lists = [name for name, dtype in scan.collect_schema().items() if dtype == pl.List]
    times = [name for name in lists if names_time(name, reading)][:1]
    others = [name for name in scan.collect_schema() if name not in lists]
    if reading.time not in times and any(names_time(name, reading) for name in others):
        return []
    return times and times + [name for name in lists if name in (reading.type, reading.mark)]


def _is_opaque(dtype: pl.DataType) -> bool:
    """Whether the values have no text form."""
    return dtype.is_nested() or dtype in (pl.Binary, pl.Duration)


def _leaves(
    schema: Mapping[str, Any], prefix: str, parent: pl.Expr | None
) -> Iterator[tuple[str, pl.Expr, pl.DataType]]:
    for index, (name, dtype) in enumerate(schema.items()):
        column = pl.nth(index) if parent is None else parent.struct[index]
        if isinstance(dtype, pl.Struct):
            yield from _leaves(dtype.to_schema(), f"{prefix}{name}.", column)
        else:
            yield prefix + name, column, dtype
