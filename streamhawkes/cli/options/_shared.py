"""Options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from streamhawkes._base import InputError

File = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV, JSON Lines or Parquet; - is standard input.")
]
Report = Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write an HTML report.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int | None, typer.Option(min=0, help="The same seed gives the same result.")]


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    """An option in one panel of the help. A switch has no `metavar`, and gives its flag."""
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


_input = partial(option, "Input")


@dataclass(frozen=True)
class Input:
    """How to read events."""

    time: Annotated[str | None, _input("COL", "The time column, by name or number.")] = None
    key: Annotated[str | None, _input("COL", "The column that names each event's stream.")] = None
    type: Annotated[str | None, _input("COL", "The column that names each event's type.")] = None
    mark: Annotated[str | None, _input("COL", "The column of each event's size.")] = None
    where: Annotated[
        list[str] | None, _input("COL=A,B", "Keep the rows with these values; may be repeated.")
    ] = None
    time_unit: Annotated[str | None, _input("U", "The unit of numeric times: s, ms, us, ns.")] = (
        None
    )
    time_format: Annotated[str | None, _input("F", "The dates' format, such as %d/%m/%Y.")] = None
    time_zone: Annotated[str | None, _input("ZONE", "The zone of dates that have none.")] = None
    ties: Annotated[str, _input("T", "For events at one time: merge, spread or error.")] = "merge"
    tick: Annotated[float | None, _input("DT", "The clock's resolution, to spread ties.")] = None
    format: Annotated[str | None, _input("NAME", "csv, jsonl or parquet, if not evident.")] = None
    encoding: Annotated[str | None, _input("NAME", "The text's encoding, if not UTF.")] = None

    def keywords(self) -> dict[str, Any]:
        """The options as the library takes them."""
        where = {name: text.split(",") for name, text in pairs("--where", self.where).items()}
        return {**asdict(self), "where": where or None}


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
