"""``streamhawkes replay``."""

from typing import Annotated

import typer

from streamhawkes._base import counted
from streamhawkes.cli._paths import check_distinct
from streamhawkes.cli._terminal import note, progress
from streamhawkes.cli.options import Files, Input, source_of


def replay(
    files: Files,
    options: Input,
    to: Annotated[
        str, typer.Option(metavar="SINK", help="kafka://host:port/topic; by default JSON Lines.")
    ] = "-",
    speed: Annotated[
        float | None,
        typer.Option(help="1 keeps the events' pace, 10 is ten times it. By default, no pauses."),
    ] = None,
) -> None:
    """Send a file's rows to a topic in time order, as JSON; --key gives the message key."""
    import asyncio

    from streamhawkes.stream import Replay

    check_distinct({"FILE": files}, {"--to": to})
    keywords = options.keywords()
    if (keywords.pop("ties"), keywords.pop("tick")) != ("merge", None):
        note("replay sends tied rows as they are; --ties and --tick are for the run")
    sending = Replay(source_of(files), speed, **keywords)
    with progress(lambda: counted(sending.sent, "event"), wanted=to != "-"):
        asyncio.run(sending.run(to))
    note(f"sent {counted(sending.sent, 'event')}")
