"""HTML in which text stays text: a string is escaped unless it is `Markup`."""

import html
import re
from collections.abc import Iterable, Sequence

from streamhawkes.report._words import visible


class Markup(str):
    """HTML that is safe as it stands."""

    __slots__ = ()


def join(parts: Iterable[str]) -> Markup:
    """Markup and text, one after another."""
    return Markup("".join(p if isinstance(p, Markup) else html.escape(visible(p)) for p in parts))


def tag(name: str, *content: str, kind: str = "", **attributes: str) -> Markup:
    """An element; `kind` is its class."""
    pairs = {"class": kind, **attributes}.items()
    opening = name + "".join(f' {key}="{html.escape(value)}"' for key, value in pairs if value)
    return Markup(f"<{opening}>{join(content)}</{name}>")


def prose(text: str) -> Markup:
    """Text in which flags and `keywords` are set as code, so that no line breaks in one."""
    pieces = re.split(r"((?<= )--[a-z-]+|(?<= )`[^`]+`)", text)
    return join(tag("code", piece.strip("`")) if k % 2 else piece for k, piece in enumerate(pieces))


def table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> Markup:
    """A table that scrolls if it must. Each column has a heading and a class."""
    head = tag("tr", *(tag("th", heading, kind=kind) for heading, kind in columns))
    body = (
        tag(
            "tr",
            *(tag("td", cell, kind=kind) for cell, (_, kind) in zip(row, columns, strict=True)),
        )
        for row in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), kind="scroll")
