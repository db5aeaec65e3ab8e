"""Options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from streamhawkes._base import InputError, counted
from streamhawkes.cli._terminal import note

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="Tables, logs, JSON or workbooks; a folder or a glob; - is standard input.",
    ),
]
Report = Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write an HTML report.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int | None, typer.Option(min=0, help="The same seed gives the same result.")]


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    """An option in one panel of the help. A switch has no `metavar`, and gives its flag."""
    parser = length if metavar in ("DT", "LAG", "SECONDS") else None
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, parser=parser)


def length(text: str | float) -> float:
    """A length of time: a number, or one with a unit."""
    try:
        return float(text) if type(text) is str else cast(float, text)
    except ValueError:
        from streamhawkes._base import length_of_time

        try:
            return cast(float, length_of_time("it", text))
        except InputError as error:
            raise typer.BadParameter(str(error)) from None


_input = partial(option, "Input")
_window = partial(option, "Window")
_opening = partial(option, "Opening hours")
_outside = partial(option, "Covariates")


@dataclass(frozen=True)
class Input:
    """How to read events."""

    time: Annotated[str | None, _input("COL", "The time's column, or its parts: Date,Time.")] = None
    key: Annotated[str | None, _input("COL", "The column that names each event's stream.")] = None
    type: Annotated[str | None, _input("COL", "The column that names each event's type.")] = None
    mark: Annotated[str | None, _input("COL", "The column of each event's size.")] = None
    where: Annotated[
        list[str] | None, _input("COL=A,B", "Keep the rows with these values; may be repeated.")
    ] = None
    match: Annotated[
        str | None, _input("REGEX", "Keep a log's lines that hold this; its groups are columns.")
    ] = None
    time_unit: Annotated[str | None, _input("U", "The unit of numeric times: s, ms, us, ns.")] = (
        None
    )
    time_format: Annotated[
        str | None, _input("F", "A format such as %d/%m/%Y, or gaps, serial, hhmmss.")
    ] = None
    time_zone: Annotated[str | None, _input("ZONE", "The zone of dates that have none.")] = None
    ties: Annotated[str, _input("T", "At one time: merge, sum, spread, rounded or error.")] = (
        "merge"
    )
    tick: Annotated[float | None, _input("DT", "The clock's resolution, if not evident.")] = None
    format: Annotated[str | None, _input("NAME", "csv, json, log or parquet, if not evident.")] = (
        None
    )
    encoding: Annotated[str | None, _input("NAME", "The text's encoding, if not UTF.")] = None

    def keywords(self) -> dict[str, Any]:
        where = {name: text.split(",") for name, text in pairs("--where", self.where).items()}
        return {**asdict(self), "where": where or None}


def source_of(files: list[str]) -> str | list[Path]:
    """A command's arguments as the library takes them: one of any kind, or several paths."""
    if len(files) > 1 and any(file == "-" or "://" in file for file in files):
        raise InputError("only files can be read together; give standard input or a URL alone")
    return files[0] if len(files) == 1 else [Path(file) for file in files]


def title_of(files: list[str]) -> str:
    return files[0] + f" and {len(files) - 1:,} more" * (len(files) > 1)


def pairs(flag: str, entries: list[str] | None) -> dict[str, str]:
    """The NAME=VALUE entries of a repeated option."""
    found = {}
    for entry in entries or []:
        name, equals, value = entry.partition("=")
        if not (name and equals):
            raise InputError(f"{flag} {entry}: write it as NAME=VALUE")
        if name in found:
            raise InputError(f"{flag} names {name} twice; give it once, with commas between values")
        found[name] = value
    return found


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one parameter; typer sees its fields."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            flat += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def ungrouped(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{key: values.pop(key) for key in group.__dataclass_fields__})
        command(**values)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    ungrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    ungrouped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return ungrouped


@dataclass(frozen=True)
class Observation:
    """When the events were observed."""

    start: Annotated[str | None, _window("TIME", "By default, at the first event.")] = None
    end: Annotated[str | None, _window("TIME", "By default, at the last event.")] = None
    split_gap: Annotated[float | None, _window("DT", "Split at longer silences.")] = None

    def read(
        self, files: list[str], options: Input, by_key: bool = False, **covariates: Any
    ) -> dict[str, Any]:
        """The file's realisations, as the `times`, `start` and `end` of a call."""
        from streamhawkes.events import split_events
        from streamhawkes.io import locate, read_events

        events = read_events(source_of(files), **options.keywords(), **covariates)
        parts = list(events.values()) if isinstance(events, dict) else [events]
        if self.split_gap is not None:
            if self.start is not None or self.end is not None:
                raise InputError(
                    "each session has its own start and end; leave out --start and --end"
                )
            split = [split_events(part, gap=self.split_gap) for part in parts]
            note(f"split into {counted(sum(map(len, split)), 'session')}")
            if by_key and isinstance(events, dict):
                return {"times": dict(zip(events, split, strict=True))}
            return {"times": [session for sessions in split for session in sessions]}
        clock = {name: getattr(options, name) for name in ("time_unit", "time_format", "time_zone")}
        bounds = {
            name: None if text is None else [locate(part, text, **clock) for part in parts]
            for name, text in (("start", self.start), ("end", self.end))
        }
        return {"times": events, **bounds}


@dataclass(frozen=True)
class Outside:
    """What is known from outside the stream."""

    covariate: Annotated[
        str | None, _outside("COL,COL", "Columns whose latest values scale the rate.")
    ] = None
    covariates: Annotated[
        Path | None, _outside("FILE", "A table of times and such values, perhaps by --key.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The options as the library takes them."""
        return asdict(self)


KnownAhead = Annotated[
    bool, _outside(None, "That table is known in advance, as a schedule is.", "--known-ahead")
]


@dataclass(frozen=True)
class Opening:
    """When time counts."""

    hours: Annotated[
        str | None, _opening("HH:MM-HH:MM", "Count only this time, in --time-zone; days may lead.")
    ] = None
    calendar: Annotated[str | None, _opening("CODE", "An exchange's hours, such as XNYS.")] = None

    def keywords(self, options: Input) -> dict[str, Any]:
        """The options as the library takes them."""
        return {**asdict(self), "time_zone": options.time_zone}
