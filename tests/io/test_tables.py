"""Files as people save them give the events of the clean file, or an error with the remedy."""

import gzip
import logging
import subprocess
import sys

import polars as pl
import pytest

from streamhawkes._base._errors import InputError
from streamhawkes.io import read_events

from support import real_data

CLEAN = "id,time,note\n1,0.5,a\n2,1.25,b\n3,30,c\n"
TIMES = [0.5, 1.25, 30.0]
FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page in an unused column": CLEAN.replace("b", "é").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned spaces": " " + CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas in one column": "time\n0,5\n1,25\n30\n",
    "padded and in capitals": CLEAN.upper().replace(",", " , "),
    "quotes": 'id,"time",note\n1,"0.5","a,\n""b"""\n2,1.25,5" disk\n3,30,6" disk\n',
    "title": "Trades of 2024, first quarter\n\n" + CLEAN,
    "title with a date": "Exported,2024-01-02\nRows,3\n" + CLEAN,
    "comments": "# made in 2024\n" + CLEAN.replace("3,", "# pause\n3,"),
    "commented header": "# id time\n1 0.5\n2 1.25\n3 30\n",
    "blank and ragged rows": "id,time,note\n\n1,0.5\n,,\n2,1.25,b,c,d\n  \n3,30,c\n\n",
    "row names": '"time","note"\n"1",0.5,"a"\n"2",1.25,"b"\n"3",30,"c"\n',
    "no header": "5e-1\n1.25\n30\n",
    "newest first": "time\n30\n1.25\n0.5\n",
    "json": '{"time": 0.5}\n\n{"x": [1], "time": 1.25}\n{"time": "30"}',
    "nested json": '{"a": {"time": 0.5}}\n{"a": {"time": 1.25}}\n{"a": {"time": 30}}\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_events_of_the_clean_file(saved, form):
    assert read_events(saved(FORMS[form])).times.tolist() == TIMES


@pytest.mark.parametrize("time", ["TIME", " time ", 2, "2"])
def test_a_column_is_named_in_any_case_or_numbered(saved, time):
    assert read_events(saved(CLEAN), time=time).times.tolist() == TIMES


@pytest.mark.parametrize("time", [None, "Date,Time", ("date", 2), "time"])
def test_a_date_and_a_time_in_two_columns_are_joined(saved, time):
    path = saved("Date,Time\n2024-01-02,23:59:59\n2024-01-03,00:00:01\n")
    assert read_events(path, time=time).times.tolist() == [0, 2]


def test_a_space_inside_a_date_does_not_shift_the_columns(saved):
    path = saved("time side\n2024-01-02 09:00:00 buy\n2024-01-02 09:00:05 buy\n")
    assert read_events(path, time="time", key="side")["buy"].times.tolist() == [0, 5]


def test_keys_stay_text_and_have_their_own_origins(saved):
    path = saved("k,time\n#tag,1700000009\n007,1700000000\n7,1700000001\n007,1700000005\n")
    streams = read_events(path, key="k")
    assert list(streams) == ["#tag", "007", "7"]
    assert streams["007"].times.tolist() == [0, 5]
    assert streams["7"].origin_ns == 1700000001 * 10**9


def test_a_key_in_a_code_page_is_read_with_its_encoding(saved):
    path = saved("time,k\n1,Zürich\n".encode("cp1252"))
    assert list(read_events(path, key="k", encoding="cp1252")) == ["Zürich"]


@pytest.mark.parametrize(
    ("allowed", "times"),
    [("4", [1, 2]), ([4, "x"], [1, 2, 4]), ("*", [1, 2, 4, 5]), ("", [3]), (2**60 + 1, [5])],
)
def test_where_compares_as_text_and_as_numbers(saved, allowed, times):
    path = saved(f"time,type\n1,4\n2,4.0\n3,\n4,x\n5,{2**60 + 1}\n")
    assert read_events(path, where={"type": allowed}).times.tolist() == times


def test_rows_that_are_filtered_out_need_no_time(saved):
    path = saved('{"type":"hello"}\n{"type":"trade","data":{"at":2}}\n')
    assert read_events(path, time="data.at", where={"type": "trade"}).times.tolist() == [2]


def test_parquet_has_dotted_names_and_filters(tmp_path):
    frame = pl.DataFrame({"trade": [{"at": t} for t in TIMES], "ok": [True, False, True]})
    frame.write_parquet(path := tmp_path / "a[1].bin")
    assert read_events(path, time="trade.at", where={"ok": True}).times.tolist() == [0.5, 30]


def test_what_was_decided_is_logged(saved, caplog):
    caplog.set_level(logging.INFO, "streamhawkes")
    events = read_events(saved("x,ts\n1,1700000001000\n2,1700000000000\n3,1700000000000\n"))
    assert (events.times.tolist(), events.merged) == ([0, 1], 1)
    for said in ('column "ts"', "epoch milliseconds", "sorted", "merged 1 of 3"):
        assert said in caplog.text


LONG = "time,k\n" + "".join(f"{i}.5,a\n" for i in range(200))
FAULTS = [
    ("", {}, "no events"),
    ("time\n", {}, "no events"),
    ("a,b\n1,2\n", {}, 'pass `time` with one of "a", "b"'),
    ("time,timestamp\n1,2\n", {}, "pass `time`"),
    ("a,a\n1,2\n", {"time": "a"}, "columns 1 and 2"),
    ("1700000000,5\n1700000003,25\n", {}, 'line 1.*`time="1"` for .* or `time="1,2"` for'),
    (CLEAN, {"key": "sym"}, 'no column "sym"; pass `key` with one of "id", "time", "note"'),
    (CLEAN, {"where": {"note": "z"}}, 'no row passes `where`.*"a", "b", "c"'),
    ("time\noops\n1\n", {}, 'line 2: "oops".*`time_format`'),
    ("time\n1\n#N/A\n", {}, 'line 3: "#N/A"'),
    (LONG + "NaN,a\n", {}, 'line 202: "NaN" is not a finite number'),
    (LONG + ",a\n", {}, "line 202: there is no time"),
    (LONG + "300\n", {"key": "k"}, "line 202: there is no key.*`key`"),
    (LONG + '300,"a\n301,b\n', {}, "line 202: a quote.*not closed"),
    (LONG + '300,"a\n301,"b"\n', {}, "line 202: a quote.*not closed"),
    ("time\n1\n\n1\n", {"ties": "error"}, "line 4: its time ties with line 2.*`ties"),
    (b"time,k\n1,Z\xfcrich\n", {"key": "k"}, "line 2.*`encoding`"),
    ('{"time":1}\n' * 99 + '{"time":\n', {}, "line 100.*not JSON"),
    ('{"time":1}\n' * 99 + '{"time":{"a":1}}\n', {}, "line 100.*dotted path"),
    ('{"time":1,"k":null}\n', {"key": "k"}, "line 1: there is no key"),
    ('[\n{"time":1}', {}, "array is cut short"),
    ('{"time":1}\n' * 99 + '{"a":' + "[" * 10**5 + "\n", {}, "line 100.*limit of 64"),
    ("time\n1\n" + "2" * (2**20 + 1) + "\n", {}, "line 3.*1 MiB"),
    (gzip.compress(LONG.encode())[:-30], {}, "cut short"),
    (b"PAR1" + bytes(50), {}, "not a whole Parquet file"),
    (b"PK\x03\x04abc", {}, "workbook"),
    ("[[]]", {"time": "2,1"}, "no time|no events"),
    (CLEAN, {"format": "xml"}, "unknown format"),
    (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
]


@pytest.mark.parametrize(("content", "options", "message"), FAULTS, ids=[f[2] for f in FAULTS])
def test_bad_input_is_refused_with_its_place_and_remedy(saved, content, options, message):
    with pytest.raises(InputError, match=message):
        read_events(saved(content), **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: no such file"):
        read_events(tmp_path / "gone.csv")


def test_settling_ties_does_not_load_polars():
    code = "import sys, streamhawkes.events._ties; sys.exit('polars' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("name", "options", "rows", "distinct"),
    [
        ("lobster_goog.csv", {"time": 1, "where": {"2": ["4", "5"]}}, 11678, 7983),
        ("binance_trades.csv", {}, 9999, 5648),
        ("mtgox_times.csv", {}, 5000, 5000),
        ("usgs_europe.csv", {}, 14500, 14500),
        ("usgs_landers.csv", {}, 3065, 3065),
        ("ogata_quakes.csv", {}, 483, 482),
        ("rain_gauge.csv", {"where": {3: "*"}}, 794, 794),
        ("grasshopper_spikes.txt", {}, 929, 929),
    ],
)
async def test_real_files_have_their_known_counts(drain, name, options, rows, distinct):
    events = read_events(real_data(name), **options)
    assert (len(events) + events.merged, len(events)) == (rows, distinct)
    assert sum(map(len, await drain(real_data(name), **options))) == rows
