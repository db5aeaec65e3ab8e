"""JSON Lines and CSV, and how a rerun continues them or moves on to another file."""

import asyncio
import logging
import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io._batch import RecordBatch
from streamhawkes.io.sinks._encode import encode
from streamhawkes.io.sinks._output import Output

_log = logging.getLogger(__name__)

_PIECE = 16_384  # The rows that are encoded at a time.
_FILES_REMEMBERED = 32  # Earlier outputs that are continued if a rerun comes back to them.


class _Written(NamedTuple):
    """One output, as a checkpoint remembers it.

    Attributes:
        end: what `Output.commit` gave: its length, and a checksum of its last bytes.
        name: its real path; None for standard output, and "" in a checkpoint of format 1.
        part: 1, or the number of the part that a CSV file has gone on in.
    """

    format: str
    end: list[int] | None
    name: str | None
    part: int


class TextSink:
    """Flushed at every write. A CSV file whose columns change goes on in a numbered part.

    Its position lists the last outputs, newest first, so that a run that comes back to an earlier
    file continues it.
    """

    def __init__(self, output: Output, format: str) -> None:
        self._output, self._format, self._part, self._rewind = output, format, 1, True
        self.path = output.path
        self._name = None if output.path is None else os.path.realpath(output.path)
        self._columns: list[str] | None = None
        self._others: list[_Written] = []
        self._left_out: list[str] = []

    def resume(self, position: Any, rewind: bool) -> None:
        files, self._rewind = files_of(position), rewind
        current = next((file for file in files if file.name == self._name), None)
        if current is None and files and self._output.holds(files[0].end):
            current = files[0]  # It has been moved.
        elif current is None and files and files[0].name == "" and self._output.size:
            current = files[0]  # Format 1 names no file.
        self._others = [file for file in files if file is not current and file.name]
        format, place, _, self._part = current or (self._format, None, None, 1)
        if format != self._format and place:
            raise InputError(
                f"the checkpoint continues {self._output.path} as {format}, not {self._format}; "
                "write that format, or to another file"
            )
        if current is None and files and self._name:
            _log.info("the records go on in %s", self._output.path)
        self._output = self._output if self._part == 1 else Output(_part(self._name, self._part))
        self._output.resume(place, rewind)

    async def commit(self) -> Any:
        end = await asyncio.to_thread(self._output.commit)
        current = [self._format, end, self._name, self._part]
        return {"text": [current, *map(list, self._others[:_FILES_REMEMBERED])]}

    async def write(self, records: RecordBatch) -> None:
        frame = records.frame
        if frame.columns != self._columns:
            await asyncio.to_thread(self._begin, frame)
        elif not len(frame):
            return
        frame = frame.drop(self._left_out) if self._left_out else frame
        for first in range(0, max(len(frame), 1), _PIECE):
            await self._output.in_turn(partial(self._write_now, frame.slice(first, _PIECE)))

    async def close(self) -> None:
        await self._output.close()

    def _begin(self, frame: pl.DataFrame) -> None:
        """Find the file that takes these columns, and give it their header."""
        earlier, self._columns, self._left_out = self._columns, frame.columns, []
        header = encode(frame.clear(), self._format)
        if header and self._output.kept and "horizon" in frame.columns[1:]:
            # A file from before that field was a default goes on without it.
            without = encode(frame.clear().drop("horizon"), self._format)
            if self._output.begins_with(without):
                self._left_out, header = ["horizon"], without
        output = self._output
        while (earlier or output.kept) and output.size and not output.begins_with(header):
            output.finish()
            self._part, earlier = self._part + 1, None
            output = self._output = Output(_part(self._name, self._part))
            output.resume(None, self._rewind)
            _log.warning("the columns have changed, so the records go on in %s", output.path)
        output.header, output.header_due = header and output.pack(header), not output.size
        if header and earlier and output.header_due:
            _log.warning("the columns have changed, so a new header follows")

    def _write_now(self, frame: pl.DataFrame) -> None:
        self._output.write_now(self._output.pack(encode(frame, self._format, header=False)))

    def is_at(self, file: _Written) -> bool:
        """Whether this is the output that an entry of a position stands for."""
        return file not in self._others


def files_of(position: Any) -> list[_Written]:
    """The outputs in the position of a text sink; none in that of another kind."""
    match position:
        case {"text": list(files)}:
            return [_Written(*file) for file in files]
        case ["jsonl" | "csv" | "tsv" as format, None | [int(), int()] as place]:
            return [_Written(format, place, "", 1)]
    return []


def cut_back(position: Any, sink: object) -> None:
    """If a restart writes to another output, cut from the old one the records that it repeats."""
    for file in files_of(position)[:1]:
        _, place, name, part = file
        if name and place and not (hasattr(sink, "is_at") and sink.is_at(file)):
            path = _part(name, part)
            if path.is_file() and path.stat().st_size > place[0] and Output(path).holds(place):
                os.truncate(path, place[0])
                _log.info("cut %s back to the checkpoint", path)


def _part(name: str | None, number: int) -> Path:
    path = Path(name or "")
    suffix = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    stem = path.name.removesuffix(suffix)
    return path if number == 1 else path.with_name(f"{stem}.part{number}{suffix}")
