"""The built-in sinks, and the writer of plain event times."""

import asyncio
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError, atomic_write, require_choice
from streamhawkes.events import Events
from streamhawkes.io._batch import RecordBatch, Sink, join_frames
from streamhawkes.io._plugins import open_plugin, scheme_of
from streamhawkes.io.formats import format_of
from streamhawkes.io.sinks._encode import OUTPUT_FORMATS, encode
from streamhawkes.io.sinks._output import Output
from streamhawkes.io.sinks._text import TextSink

_ROW_GROUP = 131_072
# Each small frame costs far more memory than its rows, so this many are joined into one.
_LOOSE_FRAMES = 256


def open_sink(target: str | os.PathLike[str] | Sink, *, format: str | None = None) -> Sink:
    """A sink for records. An existing file is left as it is until there is something to write.

    Args:
        target: a path; ``"-"`` for standard output; a URL whose scheme is in the entry-point group
            ``streamhawkes.sinks``; or a `Sink`, which is returned as it is.
        format: jsonl, csv, tsv or parquet; by default that of the suffix, or else JSON Lines.

    Returns:
        A `Sink`, to pass to `Pipeline.run`, or to write to and close yourself.

    >>> async def write_one(sink):
    ...     await sink.write(RecordBatch(frame=pl.DataFrame({"seq": [1]})))
    ...     await sink.close()
    >>> asyncio.run(write_one(open_sink("-")))
    {"seq":1}
    """
    if isinstance(target, str) and scheme_of(target):
        plugin: Sink = open_plugin("sink", target, {"format": format})
        return plugin
    if isinstance(target, str | os.PathLike):
        format = _choose_format(target, format, "jsonl")
        output = Output(target)
        return _ParquetSink(output) if format == "parquet" else TextSink(output, format)
    # An open file has `write` and `close` too, but they are not coroutines.
    if not isinstance(target, Sink) or hasattr(target, "writelines"):
        raise InputError(
            f"cannot write records to a {type(target).__name__}; give a path, '-', a URL or a Sink"
        )
    return target


def write_times(
    times: np.ndarray | Events, target: str | os.PathLike[str], *, format: str | None = None
) -> None:
    """Write ``time`` with every digit, and ``type`` and ``mark`` if the events have them.

    A file is replaced whole or not at all.

    Args:
        times: an array of times, or `Events`.
        target: a path, or ``"-"`` for standard output.
        format: csv, tsv, jsonl or parquet; by default that of the suffix, or else CSV.

    >>> write_times(np.array([0.5, 2.0]), "-")
    time
    0.5
    2.0
    """
    format = _choose_format(target, format, "csv")
    output = Output(target)
    labels = {"type": times.types, "mark": times.marks} if isinstance(times, Events) else {}
    columns = {name: values for name, values in labels.items() if values is not None}
    frame = pl.DataFrame({"time": np.asarray(times), **columns})
    size = max(len(frame), 1) if format == "parquet" else _ROW_GROUP
    pieces = (
        output.pack(encode(frame.slice(start, size), format, header=start == 0))
        for start in range(0, max(len(frame), 1), size)
    )
    if output.path is None:
        for piece in pieces:
            output.write_now(piece)
    else:
        with atomic_write(output.path) as file:
            file.writelines(pieces)


def _choose_format(target: str | os.PathLike[str], format: str | None, default: str) -> str:
    format = format or format_of(os.fspath(target)) or default
    require_choice("format", format, OUTPUT_FORMATS)
    return format


class _ParquetSink:
    """Parquet, which polars cannot append to: parts wait on disk until `close` joins them.

    That also lets a column widen, as the times of a live feed do at their first fraction.
    """

    def __init__(self, output: Output) -> None:
        self._output = output
        self._frames: list[pl.DataFrame] = []
        self._rows = 0
        self._parts: list[Path] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._spilling: asyncio.Future[None] | None = None

    def resume(self, position: Any, rewind: bool) -> None:
        raise InputError(
            "Parquet is written when the run ends, so it cannot be continued after a crash; "
            "write JSON Lines or CSV"
        )

    async def write(self, records: RecordBatch) -> None:
        if not (self._rows or self._parts):
            self._frames.clear()  # A frame without rows only stands in for the columns.
        elif not len(records.frame):
            return
        self._frames.append(records.frame)
        self._rows += len(records.frame)
        if self._rows >= _ROW_GROUP or len(self._frames) >= _LOOSE_FRAMES:
            self._spilling = asyncio.ensure_future(asyncio.to_thread(self._join_or_spill))
            await asyncio.shield(self._spilling)

    async def close(self) -> None:
        try:
            if self._spilling is not None:
                await self._spilling
            if self._frames or self._parts:
                with (await asyncio.to_thread(self._assemble)).open("rb") as file:
                    while data := await asyncio.to_thread(file.read, 1 << 22):
                        await self._output.write(await asyncio.to_thread(self._output.pack, data))
        finally:
            await self._output.close()
            if self._folder is not None:
                await asyncio.to_thread(self._folder.cleanup)

    def _join_or_spill(self) -> None:
        self._frames = [join_frames([frame.lazy() for frame in self._frames]).collect().rechunk()]
        if self._rows >= _ROW_GROUP:
            part = self._scratch(f"{len(self._parts)}.parquet")
            self._frames[0].write_parquet(part, compression="lz4", statistics=False)
            self._parts.append(part)
            self._frames, self._rows = [], 0

    def _assemble(self) -> Path:
        parts = [pl.scan_parquet(part, glob=False, hive_partitioning=False) for part in self._parts]
        whole = self._scratch("whole.parquet")
        frames = join_frames(parts + [frame.lazy() for frame in self._frames])
        frames.sink_parquet(whole, row_group_size=_ROW_GROUP)
        return whole

    def _scratch(self, name: str) -> Path:
        """A place beside the output if possible, since the system's own may be in memory."""
        if self._folder is None:
            path = self._output.path
            beside = path and (path.is_file() or not path.exists())
            parent = path.parent if path and beside and os.access(path.parent, os.W_OK) else None
            self._folder = tempfile.TemporaryDirectory(prefix=".streamhawkes-", dir=parent)
        return Path(self._folder.name, name)
