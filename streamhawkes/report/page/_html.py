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
    """Text in which `keywords` are set as code, where a command can put its flags for them."""
    pieces = re.split(r"(?<![^ (])`([^`]+)`", text)
    return join(tag("code", piece) if k % 2 else piece for k, piece in enumerate(pieces))


def table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> Markup:
    """A table that scrolls if it must. Each column has a heading and a class."""
    head = tag("tr", *(tag("th", heading, kind=kind) for heading, kind in columns))
    kinds, body = [kind for _, kind in columns], []
    for row in rows:
        cells = (tag("td", cell, kind=kind) for cell, kind in zip(row, kinds, strict=True))
        body.append(tag("tr", *cells))
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), kind="scroll")
