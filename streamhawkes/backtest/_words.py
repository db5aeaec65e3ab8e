"""Lengths of time and tables, as a reader should see them."""

from streamhawkes.fit.inference import length


def span_in_words(time: float, is_dated: bool) -> str:
    """A length of time. An hour and a day, which are common horizons, go by those names."""
    common: dict[float, str] = {60: "1 min", 3600: "1 h", 86_400: "1 day"}
    return (is_dated and common.get(time)) or length(time, is_dated)


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table whose first column is names, and whose others are figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    ]
