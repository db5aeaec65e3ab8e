"""What holds several tables: folders, zip archives and workbooks. Nothing is written to a disk."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from fnmatch import fnmatchcase
from itertools import islice
from typing import IO, Any

from streamhawkes._base import InputError, counted
from streamhawkes.io._reading import Reading, listing, quote
from streamhawkes.io.columns import names_time
from streamhawkes.io.formats._compression import GrowthLimit
from streamhawkes.io.formats._lines import CHUNK_BYTES

ZIP = b"PK\x03\x04"
MAX_FILES = 100_000
MAX_WORKBOOK = 1 << 30
MAX_SHEETS, MAX_SHEET_ROWS = 1000, 1 << 20

_NOT_DATA = re.compile(
    r"(?:^|/)(?:\.(?!\.?/)|[_~]|(?:readme|licen[cs]e|copying|manifest|metadata|checksums?|thumbs)(?:\.\w+)?$)"
    r"|\.(?:md|rst|pdf|html?|xml|ya?ml|toml|ini|png|jpe?g|svg|py|r|sh|crc|checksum|md5|sha\d*|tmp|bak)$",
    re.I,
)

Member = tuple[str, Iterator[bytes]]
"""A name, and the bytes under it."""


def natural(name: object) -> list[tuple[str, int]]:
    """The key by which part-9 comes before part-10."""
    pieces = re.findall(r"(\D*)(\d{0,100})", str(name).casefold(), re.A)
    return [(text, int(digits or -1)) for text, digits in pieces]


def data_files(names: Iterable[str], reading: Reading) -> list[str]:
    """The names in natural order, without those of hidden files, notes and checksums."""
    names = sorted(names, key=lambda name: (natural(name), name))
    if len(names) > MAX_FILES:
        raise reading.error(f"it has more than the limit of {MAX_FILES:,} files; give fewer")
    if others := [name for name in names if _NOT_DATA.search(name)]:
        left = listing(map(quote, others), 5)
        reading.note(f"left out {counted(len(others), 'file')} that seem to hold no events: {left}")
    if len(others) == len(names):
        raise reading.error("it holds no files of events; check the path")
    return [name for name in names if not _NOT_DATA.search(name)]


@contextmanager
def _explained(reading: Reading, what: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # At damaged bytes, zipfile and openpyxl raise nearly anything.
        raise reading.error(
            f"it is not a whole {what} ({quote(error, 100)}); fetch or save it again"
        ) from None


def members(
    file: IO[bytes], reading: Reading, growth: GrowthLimit, nested: bool
) -> Iterator[Member]:
    """The files of a zip archive, or the sheets of a workbook as text.

    Args:
        nested: whether it is in an archive itself, as only a workbook may be.
    """
    with _explained(reading, "zip archive or workbook"):
        archive = zipfile.ZipFile(file)
    infos = {info.filename: info for info in archive.infolist() if not info.filename.endswith("/")}
    if any(info.flag_bits & 1 for info in infos.values()):
        raise reading.error("it has a password; unpack it first")
    # zipfile would unpack the other methods whole, however large the result.
    if any(info.compress_type not in (0, zipfile.ZIP_DEFLATED) for info in infos.values()):
        raise reading.error("it is not packed by deflate, the usual method; unpack it first")
    if "[Content_Types].xml" in infos or "mimetype" in infos:
        growth.add(size := sum(info.file_size for info in infos.values()))
        if size > MAX_WORKBOOK:
            raise reading.error("the workbook is over the limit of 1 GiB; save it as CSV")
        if "xl/workbook.xml" not in infos:
            raise reading.error("it is not an xlsx workbook; save it as one, or as CSV")
        yield from _sheets(file, reading, growth, None if nested else reading.member)
    elif nested:
        raise reading.error("it is an archive within an archive; unpack the outer one first")
    else:
        for name in _picked(list(infos), reading.member, reading) or data_files(infos, reading):
            yield name, _unzipped(archive, infos[name], reading, growth)


def _picked(names: list[str], pattern: str | None, reading: Reading) -> list[str]:
    if pattern is None:
        return []
    found = (
        [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
    )
    if not found:
        raise reading.error(f"nothing in it has that name; it has {listing(map(quote, names))}")
    return sorted(found, key=natural)


def _unzipped(
    archive: zipfile.ZipFile, info: zipfile.ZipInfo, reading: Reading, growth: GrowthLimit
) -> Iterator[bytes]:
    with _explained(reading, "zip archive"):
        member = archive.open(info)
    while True:
        with _explained(reading, "zip archive"):
            chunk = member.read(CHUNK_BYTES)
        if not chunk:
            return
        growth.add(len(chunk))
        yield chunk


def _sheets(
    file: IO[bytes], reading: Reading, growth: GrowthLimit, asked: str | None
) -> Iterator[Member]:
    from openpyxl import load_workbook

    with _explained(reading, "workbook"):
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if len(sheets) > MAX_SHEETS:
            raise reading.error(f"it has more than the limit of {MAX_SHEETS:,} sheets")
        for sheet in sheets.values():
            sheet.reset_dimensions()  # Some writers state too few rows.
        if not (names := _picked(list(sheets), asked, reading)):
            signs = {name: _sign_of_events(sheet, reading) for name, sheet in sheets.items()}
            names = [name for name, sign in signs.items() if sign == max(signs.values()) > 0]
    if asked is None and len(names) > 1:
        path = reading.part or reading.name
        raise reading.error(
            f"the sheets {listing(map(quote, names))} may each hold events; name one, as in "
            f"{quote(f'{path}/{names[0]}', 300)}, or all, as in {quote(f'{path}/*', 300)}"
        )
    if len(sheets) > len(names) > 0:
        reading.note(f"read the sheet {listing(map(quote, names))}, of {len(sheets)}")
    for name in names:
        yield name, _as_text(sheets[name], reading, growth)


def _sign_of_events(sheet: Any, reading: Reading) -> int:
    """2 for a sheet with times, 1 for one with anything, and 0 for an empty or a hidden one."""
    rows = [row for row in islice(sheet.iter_rows(values_only=True), 100) if any(row)]
    dated = sum(any(isinstance(cell, date | time) for cell in row) for row in rows)
    heads = (row for row in rows[:-2] if all(isinstance(cell, str | None) for cell in row))
    named = any(cell and names_time(cell, reading) for row in heads for cell in row)
    return (bool(rows) + (named or dated > 2)) * bool(sheet.sheet_state == "visible")


def _as_text(sheet: Any, reading: Reading, growth: GrowthLimit) -> Iterator[bytes]:
    """A sheet with tabs between its cells, and a line for each of its rows."""
    rows, count = sheet.iter_rows(values_only=True), 0
    while True:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        with _explained(reading, "workbook"):
            for row in rows:
                growth.add(writer.writerow(map(_cell, row)))
                if (count := count + 1) > MAX_SHEET_ROWS:
                    raise reading.error(f"it has more than a sheet's {MAX_SHEET_ROWS:,} rows")
                if text.tell() >= CHUNK_BYTES // 8:
                    break
        if not text.tell():
            return
        yield text.getvalue().encode(errors="replace")


def _cell(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, timedelta):
        within_a_day = value.days == 0
        return str((datetime.min + value).time() if within_a_day else value.total_seconds())
    return "" if value is None else re.sub(r"[\t\r\n]", " ", str(value))
