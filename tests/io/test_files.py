"""Several files, archives, workbooks, JSON of any shape and logs each give their events."""

import gzip
import io
import json
import subprocess
import sys
import zipfile
from datetime import datetime, time

import openpyxl
import polars as pl
import pytest

from streamhawkes import InputError
from streamhawkes.io import EventBatch, _sorting, inspect_events, read_events
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats import Parser
from streamhawkes.io.times import TimeReader

from feeds import MODEL, records_of

E = 1_700_000_000


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.fixture
def days(tmp_path):
    (folder := tmp_path / "days").mkdir()
    (folder / "day-9.csv").write_text("id,time\na,01/02/2024\n")
    (folder / "day-10.csv").write_text("b,02/02/2024\n")
    (folder / "day-11.csv.gz").write_bytes(gzip.compress(b"id,time\nc,13/02/2024\n"))
    (folder / "README.md").write_text("Made in 2024.\n")
    return folder


@pytest.mark.parametrize(
    "form", [str, lambda folder: f"{folder}/day*", lambda folder: sorted(folder.glob("day*"))]
)
async def test_several_files_are_one_feed_in_natural_order(days, drain, form):
    assert (read_events(form(days)).times / 86400).tolist() == [0, 1, 12]
    assert EventBatch.concat(await drain(form(days), key="id")).keys.to_list() == ["a", "b", "c"]


def test_an_error_names_the_file_that_it_is_in(days):
    (days / "day-10.csv").write_text("b,02/02/2024\nb,soon\n")
    with pytest.raises(InputError, match=r'day-10\.csv line 2: "soon"'):
        read_events(days)
    with pytest.raises(InputError, match="no file fits"):
        read_events(days / "*.txt")


async def test_a_checkpoint_goes_on_with_the_files_that_a_folder_has_gained(days, tmp_path):
    assert len(await records_of(days, checkpoint=tmp_path / "state")) == 3
    (days / "day-12.csv").write_text("id,time\nd,14/02/2024\n")
    assert [record["seq"] for record in await records_of(days, checkpoint=tmp_path / "state")] == [
        4
    ]


@pytest.mark.parametrize("rows", [2, 200])
def test_joined_exports_may_differ_in_their_titles_and_their_order_of_columns(saved, rows):
    text = "Plot A\ntime,k\n" + "".join(f"{n},a\n" for n in range(rows))
    text += f"Plot B\ntime,k\n{rows},a\nk,time\na,{rows + 1}\n"
    assert read_events(saved(text), key="k")["a"].times.tolist() == list(range(rows + 2))


async def test_a_large_file_is_parsed_once_and_has_one_type_of_time(saved, drain, monkeypatch):
    monkeypatch.setattr(_sorting, "_IN_MEMORY", 10)
    feed_file, calls = Parser.feed_file, []
    monkeypatch.setattr(Parser, "feed_file", lambda *args: calls.append(1) or feed_file(*args))
    batches = await drain(saved("".join(f"{n}\n" for n in range(400_000)) + "1e6\n"))
    assert (len(calls), sum(map(len, batches))) == (1, 400_001)
    assert {batch.written.dtype for batch in batches} == {pl.Float64}


def test_a_zip_gives_all_its_members_or_those_named_and_unpacks_none(saved, tmp_path):
    members = {
        "b/10.csv": "3\n",
        "b/9.csv.gz": gzip.compress(b"2\n"),
        "../up.csv": "9\n",
        "a.csv": "1\n",
    }
    path = saved(zipped(members), "all.zip")
    assert read_events(path).times.tolist() == [1, 2, 3, 9]
    assert read_events(path / "b/*").times.tolist() == [2, 3]
    assert [file.name for file in tmp_path.iterdir()] == ["all.zip"]
    assert not (tmp_path.parent / "up.csv").exists()


def test_a_workbook_gives_its_sheet_of_events(saved):
    rows = [
        ["Date", "Time"],
        *([datetime(2024, 1, day), time(9, 0, day, 250_000)] for day in (1, 2, 3)),
    ]
    path = saved(workbook(Notes=[["by the gate"]], North=rows), "gauge.xlsx")
    assert read_events(path).times.tolist() == [0, 86401, 2 * 86401]
    path = saved(workbook(North=rows, South=rows[:1] + rows[:0:-1]), "gauge.xlsx")
    with pytest.raises(InputError, match=r"gauge\.xlsx/North"):
        read_events(path)
    assert (len(read_events(path / "South")), read_events(path / "*").merged) == (3, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: zipped({"a.csv": "time\n1\n" + "\n" * 2**25}), "200 times its size"),
        (lambda: zipped({"a.zip": zipped({"a.csv": "1\n"})}), "within an archive"),
        (lambda: zipped({"a.csv": "1\n"}, zipfile.ZIP_BZIP2), "deflate"),
        (lambda: zipped({"a.csv": "1\n"})[:-9], "not a whole zip"),
        (
            lambda: zipped({"[Content_Types].xml": "<", "xl/workbook.xml": ""}),
            "not a whole workbook",
        ),
        (lambda: zipped({"[Content_Types].xml": " " * 2**25}), "200 times its size"),
    ],
)
def test_an_archive_past_a_limit_or_damaged_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_events(saved(content()))


FEATURES = [{"type": "Feature", "properties": {"time": E + n, "updated": E}} for n in (3, 1, 0)]
SHAPES = {
    "array": [{"time": E + n} for n in (0, 1, 3)],
    "bare times": [E, E + 1, E + 3],
    "rows": [[E + n, "1.5"] for n in (0, 1, 3)],
    "rows in a field": {"prices": [[E + n, 1.5] for n in (0, 1, 3)]},
    "a reply": {"time": E + 9, "result": {"list": [{"t": E + n} for n in (0, 1, 3)]}},
    "columns": {"time": [E, E + 1, E + 3], "size": [1, 2, 3]},
    "pandas": {"time": {"0": E, "1": E + 1, "2": E + 3}},
    "geojson": {"type": "FeatureCollection", "metadata": {"generated": E}, "features": FEATURES},
}


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_json_of_any_shape_is_read_wherever_it_is_cut(saved, shape, indent):
    data = json.dumps(SHAPES[shape], indent=indent).encode()
    assert read_events(saved(data)).times.tolist() == [0, 1, 3]
    parser = Parser(reading := Reading(name=""), TimeReader(reading))
    batches = [batch for byte in data for batch in parser.feed([bytes([byte])])]
    assert sorted(EventBatch.concat([*batches, *parser.finish()]).times // 10**9 - E) == [0, 1, 3]


@pytest.mark.slow
def test_json_on_one_line_may_be_longer_than_a_line(saved):
    features = [{"properties": {"time": E + n, "net": "ab"[n % 2]}} for n in range(60_000)]
    streams = read_events(saved(json.dumps({"features": features})), key="net")
    assert streams["b"].times.tolist() == list(range(0, 60_000, 2))


async def test_messages_give_each_event_of_their_lists(saved, drain):
    messages = [{"ts": E + 5, "s": "A", "data": [{"T": E + n}, {"T": E + n + 1}]} for n in (0, 2)]
    path = saved("\n".join(map(json.dumps, messages)))
    with pytest.raises(InputError, match=r'`time="data\.T"` for each event'):
        read_events(path)
    assert read_events(path, time="data.T", key="s")["A"].times.tolist() == [0, 1, 2, 3]
    assert sum(map(len, await drain(iter(messages), time="data.T"))) == 4


@pytest.mark.parametrize(
    ("text", "key", "names"),
    [
        ("[[1, 2], [0.5]]", "sequence", ["1", "2"]),
        ("[1, 2]\n[0.5]\n", "sequence", ["1", "2"]),
        ('{"timestamps": [[1, 2], [0.5]]}', "sequence", ["1", "2"]),
        ('{"a": [1, 2], "b": [0.5]}', "sequence", ["a", "b"]),
        ('{"id": "a", "times": [1, 2]}\n{"id": "b", "times": [0.5]}', "id", ["a", "b"]),
    ],
)
def test_each_list_of_times_is_a_sequence(saved, text, key, names):
    streams = {
        name: events.times.tolist() for name, events in read_events(saved(text), key=key).items()
    }
    assert streams == dict(zip(names, [[1, 2], [0.5]], strict=True))


def test_lists_beside_the_times_go_with_them(saved):
    record = {"id": "a", "times": [1.0, 2.0], "kinds": ["x", "y"]}
    for source in (saved(json.dumps(record)), pl.DataFrame([record])):
        assert read_events(source, key="id", type="kinds")["a"].types.tolist() == ["x", "y"]


LOG = """starting up
2024-03-13 23:59:41,250 ERROR [db] lost, again
Traceback (most recent call last):
  ValueError: stale since 2020-01-01 00:00:00
2024-03-13 23:59:42,000 INFO [db] back
2024-03-14 00:00:01,500 ERROR [web] "open quote
"""


def test_a_log_has_an_event_for_each_line_with_a_time(saved):
    assert read_events(saved(LOG, "out")).times.tolist() == [0, 0.75, 20.25]


def test_a_pattern_chooses_lines_and_makes_columns(saved):
    path = saved(LOG, "out")
    assert read_events(path, match="ERROR").times.tolist() == [0, 20.25]
    streams = read_events(path, match=r"(\w+) \[(?P<part>\w+)\]", key="part", type=1)
    assert streams["db"].types.tolist() == ["ERROR", "INFO"]
    kernel = saved("[    1.5] usb up\n[   12.25] usb down\n")
    assert read_events(kernel, match=r"^\[ *(?P<time>[\d.]+)").times.tolist() == [1.5, 12.25]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG + "2024-03-14 00: INFO cut\n", {}, "line 7.*no whole time"),
        (LOG, {"match": "FATAL"}, "no line with a time fits"),
        (LOG, {"match": "("}, "no pattern"),
        (LOG, {"key": "host"}, "a group of `match`"),
        ("13. März 2024 10:00:00 Fehler\n", {"format": "log"}, "not in a known form"),
    ],
)
def test_a_bad_log_or_pattern_is_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_events(saved(text, "out"), **options)


def test_an_inspection_says_what_was_understood(saved):
    rows = [f"13/03/24,10:00:{n:02},{'ab'[n > 40]}" for n in [*range(0, 60, 2), 58]]
    found = inspect_events(saved("\n".join(["Date,Time,k", *rows, "14/03/24,10:00:00,b"])), key="k")
    assert found.columns["time"] == 'column "Date" with column "Time"'
    assert (found.first, found.span, found.tick) == ("2024-03-13 10:00:00", 86400, 2)
    assert (found.ties, found.order, found.keys) == (1, "oldest first", {"a": 21, "b": 11})
    assert found.long_gaps == [("2024-03-13 10:00:58", 86400 - 58)]
    assert found.other_readings[0][0] == '`time_format="year-first"`'


@pytest.mark.slow
def test_the_command_inspects_several_files(days):
    command = [sys.executable, "-m", "streamhawkes", "inspect", *map(str, days.glob("day*"))]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "first      2024-02-01 00:00:00 UTC" in shown
    assert "(see --time-format)" in shown
    assert json.loads(subprocess.check_output([*command, "--json"]))["events"] == 3


@pytest.mark.slow
def test_a_run_takes_several_files_and_does_not_write_among_them(days, tmp_path):
    MODEL.save(tmp_path / "model.json")
    command = [sys.executable, "-m", "streamhawkes", "run", "--model", tmp_path / "model.json"]
    done = subprocess.run([*command, *days.glob("day*")], capture_output=True, text=True)
    assert len(done.stdout.splitlines()) == 3
    assert "3 events from 2024-02-01 00:00:00 to 2024-02-13 00:00:00 (12 days)" in done.stderr
    done = subprocess.run(
        [*command, days, "--to", days / "out.csv"], capture_output=True, text=True
    )
    assert "would be read as a part of" in done.stderr
