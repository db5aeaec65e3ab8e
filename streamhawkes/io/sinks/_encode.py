"""Frames as the bytes of JSON Lines, CSV or Parquet."""

import io

import polars as pl

from streamhawkes.io.formats import FEW_ROWS
from streamhawkes.io.times import NUMBER

OUTPUT_FORMATS = ("jsonl", "csv", "tsv", "parquet")
_SPELLED = {pl.Decimal, pl.Datetime, pl.Duration}


def encode(frame: pl.DataFrame, format: str, *, header: bool = True) -> bytes:
    """The frame in one of `OUTPUT_FORMATS`."""
    if format == "parquet":
        frame.write_parquet(whole := io.BytesIO())
        return whole.getvalue()
    if format == "jsonl" and _SPELLED.isdisjoint(map(type, frame.dtypes)):
        return _json_lines(frame)
    schema = frame.schema
    changed = [_as_text(frame[name]) for name in schema if type(schema[name]) in _SPELLED]
    if format != "jsonl":
        texts = [name for name, dtype in schema.items() if dtype == pl.String and name != "time"]
        changed += [_defuse(frame[name]) for name in texts]
    frame = frame.with_columns(changed) if changed else frame
    if format != "jsonl":
        frame = frame.rename(dict(zip(schema, _defuse(pl.Series(list(schema))), strict=True)))
        buffer = io.BytesIO()
        frame.write_csv(buffer, include_header=header, separator="," if format == "csv" else "\t")
        return buffer.getvalue()
    data = _json_lines(frame)
    for name in (name for name, dtype in schema.items() if dtype == pl.Decimal):
        # polars can write a decimal only as a string.
        pattern = rf'([{{,]"{pl.escape_regex(name)}":)"([-\d.]+)"'
        text = pl.Series([data]).cast(pl.String).str.replace_all(pattern, "${1}${2}")
        data = text.cast(pl.Binary).item()
    return data


def _json_lines(frame: pl.DataFrame) -> bytes:
    if len(frame) > FEW_ROWS:
        frame.write_ndjson(buffer := io.BytesIO())
        return buffer.getvalue()
    # The same serialiser, without the query engine, whose start costs as much as 40 such rows.
    return "".join(
        f"{frame.slice(row, 1).write_json()[1:-1]}\n" for row in range(len(frame))
    ).encode()


def _as_text(column: pl.Series) -> pl.Series:
    """Decimals without their padding, datetimes as ISO 8601, and durations as seconds."""
    if column.dtype == pl.Duration:
        return column.dt.total_seconds(fractional=True)
    if column.dtype == pl.Datetime:
        return column.dt.to_string("iso:strict")
    return column.cast(pl.String).str.replace(r"(\.\d+?)0+$", "${1}")


def _defuse(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.str.contains(r"^(?:\s*[=+\-@]|[\t\r])")
    if not risky.any():
        return text
    risky &= ~text.str.contains(f"^{NUMBER.pattern}$")
    return ("'" + text).zip_with(risky, text).alias(text.name)
