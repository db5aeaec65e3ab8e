"""What a checkpoint holds, told without changing it or disturbing the run that writes it."""

import re
import shutil
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from streamhawkes._base import InputError, counted, part_of, printable
from streamhawkes.io import listing, moment, quote
from streamhawkes.io.sinks import files_of
from streamhawkes.stream.store._folder import DAMAGE, checkpoints_in, read_checkpoint
from streamhawkes.stream.store._saved import Saved, from_held_events, from_plain

_KEYS_SHOWN, _SECONDS_TO_COPY = 8, 30.0
# The settings that say what an event is, which a rerun must repeat.
_FIXED = (
    "time", "key", "type", "mark", "where", "match", "time_unit", "time_format", "time_zone",
    "ties", "tick", "count", "running_total", "covariate",
)  # fmt: skip
_LAST_TIMES = ("keys/times", "times", "roster/time")  # Of the keys, in formats 1, 2 and 3.
# Where events wait. The last two are those of formats 1 and 2.
_BUFFER = re.compile(r"(reorder|spreader|watermark/(?!first)\w+|quorum|guard/suspects)/label")


@dataclass(frozen=True, kw_only=True)
class CheckpointInspection:
    """The checkpoint from which a rerun would go on. All its checksums are right.

    Attributes:
        checkpoint, written, format: its file, when that was written in UTC, and its stored format.
        damaged: the later files, which a rerun would pass over.
        keys: those that have a state, in order. A stream without keys has the key None.
        latest: the time of the last event that a key has taken; a date is in UTC.
        events, merged, records, dead_letters: the run's `Totals`.
        held: the events that wait in buffers.
        rollouts: how often the models have changed.
        input: the name of the file or pipe that was read.
        outputs: by role, each file's name and length, or the lines that a pager has not delivered.
        options: those that a rerun must repeat.
    """

    checkpoint: str
    written: str
    format: int
    damaged: list[str]
    keys: list[str | None]
    latest: str | None
    events: int
    merged: int
    records: int
    dead_letters: int
    held: int
    rollouts: int
    input: str | None
    outputs: dict[str, dict[str, Any]]
    options: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """The attributes, in a form that JSON can hold."""
        return asdict(self)

    def summary(self) -> str:
        """The attributes as a table for a terminal."""
        names = [quote(key) for key in self.keys[: _KEYS_SHOWN + 1] if key is not None]
        rows = [
            ("written", f"{self.written} UTC, in format {self.format}"),
            ("keys", f"{len(self.keys):,}: {listing(names, _KEYS_SHOWN)}" if names else None),
            ("latest", self.latest and self.latest + " UTC" * (self.latest[4:5] == "-")),
            ("events", f"{self.events:,} taken, {self.merged:,} merged, {self.held:,} held"),
            ("records", f"{self.records:,}, and {counted(self.dead_letters, 'dead letter')}"),
            ("rollouts", self.rollouts),
            ("input", self.input),
            *(("output", _described(role, output)) for role, output in self.outputs.items()),
            ("options", ", ".join(f"{name}={value!r}" for name, value in self.options.items())),
            *(("warning", f"{path} is damaged; a rerun passes it over") for path in self.damaged),
        ]
        lines = [f"  {name:<10} {text}" for name, text in rows if text is not None]
        return "\n".join(map(printable, [self.checkpoint, *lines]))


def is_checkpoint(path: Path) -> bool:
    """Whether it is a run's checkpoint folder, or one of the checkpoints in it."""
    if path.is_dir():
        return bool(checkpoints_in(path)) or [*path.iterdir()] == [path / "lock"]
    return path.suffix == ".checkpoint" and path in checkpoints_in(path.parent).values()


def inspect_checkpoint(path: Path) -> CheckpointInspection:
    """Read and check a folder's last whole checkpoint, or one file, even while a run goes on."""
    folder = path if path.is_dir() else path.parent
    deadline = time.monotonic() + _SECONDS_TO_COPY
    damaged: list[Path] = []
    with tempfile.TemporaryDirectory() as scratch:
        while time.monotonic() < deadline:
            found = checkpoints_in(folder)
            files = [file for _, file in sorted(found.items()) if path in (folder, file)]
            if not (files := [file for file in files if file not in damaged]):
                problem = "no checkpoint that is whole" if damaged else "no checkpoint"
                raise InputError(f"{path} has {problem}")
            # SQLite would lock the file against the run, so a copy is read. The run does not touch
            # its last checkpoint until it has committed another.
            try:
                copy = Path(shutil.copy2(file := files[-1], scratch))
            except FileNotFoundError:
                continue
            try:
                if checkpoints_in(folder) == found:
                    return _inspection(read_checkpoint(copy), file, copy.stat().st_mtime, damaged)
            except DAMAGE:
                damaged.append(file)
            finally:
                copy.unlink()
    raise InputError(f"the run commits to {folder} faster than it can be copied; inspect a backup")


def _inspection(
    saved: Saved, file: Path, written: float, damaged: list[Path]
) -> CheckpointInspection:
    arrays, source = saved.arrays, saved.notes["source"]
    records, dead_letters, _, counts = from_plain(arrays["totals"])
    keys = [key for piece in saved.keys for key in piece.names]
    if saved.format == 1:  # It held its keys in the head.
        keys = from_plain(arrays["keys/names"])
    parts = [arrays, *(piece.arrays for piece in saved.keys)]
    times = [part[name].max() for part in parts for name in _LAST_TIMES if len(part.get(name, ()))]
    buffers = [name.removesuffix("/label") for name in arrays if _BUFFER.fullmatch(name)]
    held = [from_held_events(part_of(arrays, name)) or () for name in buffers]
    outputs = {role: _output(position) for role, position in saved.notes["sinks"].items()}
    return CheckpointInspection(
        checkpoint=str(file),
        written=moment(int(written) * 10**9),
        format=saved.format,
        damaged=list(map(str, damaged)),
        keys=sorted(keys, key=lambda key: key or ""),
        latest=moment(max(times)) if times else None,
        events=counts["events"],
        merged=counts["merged"],
        records=records,
        dead_letters=dead_letters,
        held=sum(map(len, held)),
        rollouts=saved.settings.get("rollouts", 0),
        input=source.get("input") if isinstance(source, dict) else None,
        outputs={role: output for role, output in outputs.items() if output},
        options={name: value for name in _FIXED if (value := saved.settings.get(name)) is not None},
    )


def _output(position: Any) -> dict[str, Any]:
    """Only the positions of the built-in sinks are told, as another's might hold a secret."""
    match position, files_of(position):
        case {"pager": {"outbox": outbox}}, _:
            return {"undelivered": len(outbox)}
        case _, [file, *_] if file.name and file.end:
            return {"file": file.name, "bytes": file.end[0]}
    return {}


def _described(role: str, output: dict[str, Any]) -> str:
    if "undelivered" in output:
        return f"{role}: {counted(output['undelivered'], 'line')} not yet delivered"
    return f"{role}: {output['file']}, {counted(output['bytes'], 'byte')}"
