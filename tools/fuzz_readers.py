"""Fuzz one of the readers with atheris. Anything but events or an `InputError` is a crash.

    pip install atheris
    python tools/fuzz_readers.py table -max_total_time=120 -timeout=10 -rss_limit_mb=1500

The readers are the keys of `SEEDS`. The other arguments go to libFuzzer.
"""

import bz2
import gzip
import io
import logging
import lzma
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["streamhawkes"]):
    from streamhawkes import InputError
    from streamhawkes.io import inspect_events
    from streamhawkes.io._reading import Reading
    from streamhawkes.io.formats import Parser
    from streamhawkes.io.times import TimeReader

OPTIONS = [
    *[{}] * 8,
    {"key": "k"},
    {"time": 1},
    {"time": "1,2"},
    {"time": "1,2,3,4"},
    {"time": "data.t"},
    {"key": "sequence"},
    {"time_zone": "America/New_York"},
    {"time_unit": "d"},
    {"time_unit": "ms"},
    {"match": r"(?P<k>[A-Z]+)", "key": "k"},
    {"mark": 2, "where": {1: "*"}},
    *({"time_format": form} for form in ("gaps", "serial", "hhmmss", "decimal-year", "year-first")),
    *({"time_format": form} for form in ("%d/%m/%y %H:%M", "%j %H%M", "next-day", "historic")),
]
PARTS = {
    "[Content_Types].xml": '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types"><Override PartName="/xl/workbook.xml" ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"/></Types>',  # noqa: E501
    "xl/workbook.xml": '<workbook xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main" xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships"><sheets><sheet name="S" sheetId="1" r:id="a"/></sheets></workbook>',  # noqa: E501
    "xl/_rels/workbook.xml.rels": '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships"><Relationship Id="a" Type="worksheet" Target="s.xml"/></Relationships>',  # noqa: E501
}
SHEET = b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>%s</sheetData></worksheet>'


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


SEEDS = {
    "table": [
        b'Plot\ntime,k\ns,\n1.5,"a"\n2,b\ntime,k\n3,a\n',
        b"Year,Mo,Day,hour,min,sec,ms,tz\n2023,10,14,3,5,7,12,-4\n2023,10,15,3,5,7,120,-5\n",
        b"2024-03-13 20:05:07,0\n2024-03-13 20:05:09,17\n",
        b"Date;Time;AM/PM\n45364;08:05:07;PM\n45365;01:05:07;AM\n",
        b"date time\n20240313 93000\n20240314 101500\n",
        b"35981.5,1200000000\n35991.5,1200000009\n" * 6,
        b"year,doy,hhmm\n2023,45,930\n2023,46,2400\n",
    ],
    "times": [
        b"23/10/14 03:05:07\n23/10/28 21:20:36.5 +01:00\n",
        b"2023-11-05 01:40\n2023-11-05 01:10\n2023-11-05 24:00\n",
        b"Wed Mar 13 20:05:07 EDT 2024\n2024.03.13D23:59:41.1\n",
        b"1590-09-15T17:00:00\n1700-01-01\n1800-01-01\n",
        b"1710374381000\n1710374381538000\n1.7e9\n",
        b"23:59:01\n00:00:02\n",
        b"Dec 31 23:59:01\nJan  1 00:00:02\n",
        b"0.5\n3\n0.1\n0.2\n9\n1e-3\n95941000\n",
    ],
    "json": [
        b'{"ts":1,"k":"a","data":[{"t":1700000000},{"t":1700000001}]}\n' * 2,
        b'[\n{"time":1.5,"k":[1]},\n{"time":2}\n]',
        b'[[1,2],[0.5]]\n[[1700000000,"a"]]',
        b'{\n"features":[{"properties":{"time":1700000000000}}],"a":{"0":1}}',
        b'{"columns":["time"],"data":[[1]]}',
    ],
    "log": [
        b"2024-03-13 23:59:41,000 WARN [a] b\n  c\n2024-03-13 23:59:42,000 INFO d\n",
        b"Mar  3 20:05:07 gate sshd[900]: closed\n",
        b'a - - [13/Mar/2024:20:05:07 +0000] "GET /a" 200 0\n',
        b"[Wed Mar 13 20:05:07.1 2024] [error] x\n20:05:07.123 [main] y\n",
    ],
    "packed": [
        *(pack(b"time\n1\n2\n") for pack in (gzip.compress, bz2.compress, lzma.compress)),
        bytes.fromhex("28b52ffd2004210000310a320a"),
        zipped({"a.csv": "1\n", "b.gz": gzip.compress(b"2\n")}),
    ],
    "workbook": [
        b'<row r="1"><c r="A1" t="inlineStr"><is><t>time</t></is></c></row><row r="2">'
        b'<c r="A2" t="d"><v>2024-01-02T03:04:05</v></c><c r="B2"><v>45364.5</v></c></row>'
    ],
}


def read(data):
    """The first byte chooses the options, and the second how the rest arrives."""
    if len(data) < 2:
        return
    options, mode, data = OPTIONS[data[0] % len(OPTIONS)], data[1], data[2:]
    if READER == "workbook":
        data = zipped({**PARTS, "xl/s.xml": SHEET % data})
    elif mode & 4 and READER != "packed":
        data += data.partition(b"\n")[2] * 40  # Enough lines for polars to parse them.
    try:
        if not mode & 3:
            (path := FOLDER / "input").write_bytes(data)
            inspect_events(path, **options).summary()
            return
        reading = Reading(name="", finite=bool(mode & 1), tolerant=bool(mode & 2), **options)
        parser, cut = Parser(reading, TimeReader(reading)), mode >> 3
        for piece in (data[:cut], data[cut:]):
            list(parser.feed([piece]))
        list(parser.finish())
    except InputError:
        pass


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    READER = sys.argv.pop(1)
    with tempfile.TemporaryDirectory() as name:
        (corpus := (FOLDER := Path(name)) / "corpus").mkdir()
        for number, seed in enumerate(SEEDS[READER]):
            for mode in range(4):
                (corpus / f"{number}-{mode}").write_bytes(bytes([0, mode]) + seed)
        atheris.Setup([*sys.argv, "-max_len=600", str(corpus)], read)
        atheris.Fuzz()
