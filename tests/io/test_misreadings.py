"""Files that are easily misread are read rightly, or get a warning or an error that says why."""

import json

import numpy as np
import pytest

from streamhawkes import InputError, read_events

DAY, EPOCH = 86_400, 1_717_236_000  # 2024-06-01 10:00 UTC


def span(path, **options):
    return np.ptp(read_events(path, **options).times)


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Month,Date,Time", "{name},{day},06:30:00"),
        ("Date,Month,Time", "{day},{month},06:30:00"),
        ("Monat,Tag,Time", "{month},{day},06:30:00"),
        ("Year,Month,Date,Time", "2023,{name},{day},06:30:00"),
        ("Month,Date,Hour,Minute", "{month},{day},6,30"),
    ],
)
def test_a_column_of_months_is_a_part_of_the_date(saved, header, row):
    dates = [(6, "Jun", 2), (6, "Jun", 9), (7, "Jul", 14)]
    rows = [row.format(month=month, name=name, day=day) for month, name, day in dates]
    assert span(saved("\n".join([header, *rows]))) == 42 * DAY


@pytest.mark.parametrize("month", ["Jun", "März"])
def test_a_column_of_months_that_cannot_be_used_is_mentioned(saved, caplog, month):
    read_events(saved(f"Month,Time\n{month},06:30:00\nJul,07:30:00\n"))
    assert 'column "Month" is not read' in caplog.text


@pytest.mark.parametrize("order", [1, -1])
def test_a_long_step_back_among_dates_without_a_year_is_mentioned(saved, caplog, order):
    days = ["Oct 20", "Oct 21", "Oct 22", "Aug 15", "Aug 16"]
    read_events(saved("".join(f"{day} 08:00:00 up\n" for day in days[:3][::order]), "a.log"))
    assert "new year" not in caplog.text
    read_events(saved("".join(f"{day} 08:00:00 up\n" for day in days[::order]), "b.log"))
    assert "if a new year began" in caplog.text


@pytest.mark.parametrize(
    "banner",
    [
        "-- Journal begins at Mon 2024-01-08 08:00:00 UTC, ends at Sat 2024-06-01 10:00:09 UTC. --",
        "# saved on 2024-01-08 08:00:00 by cron",
        "Log opened at 2024-01-08 08:00:00 by cron",
    ],
)
@pytest.mark.parametrize("format", [None, "log"])
def test_a_logs_banner_is_no_event(saved, banner, format):
    events = [f"Jun 01 10:00:0{second} host door: open" for second in (1, 4, 9)]
    assert span(saved("\n".join([banner, *events, banner]), "a.log"), format=format) == 8


@pytest.mark.parametrize(
    "opening", ['<?xml version="1.0"?>\n<a>', '<feed xmlns="x">', "<events>", "<!DOCTYPE html>"]
)
def test_xml_is_refused_unless_lines_are_picked(saved, opening):
    body = "".join(
        f"<at>2024-06-01T10:00:0{n}Z</at>\n<sent>2024-06-02T00:00:00Z</sent>\n" for n in (1, 3)
    )
    path = saved(f"{opening}\n{body}", "events.txt")
    with pytest.raises(InputError, match="XML"):
        read_events(path)
    assert span(path, match="<at>") == 2


@pytest.mark.parametrize("level", ["<34>", "<INFO> "])
def test_a_log_whose_lines_begin_with_a_bracket_is_no_xml(saved, level):
    assert span(saved("".join(f"{level}Jun  1 10:00:0{n} host up\n" for n in (1, 3)))) == 2


@pytest.mark.parametrize("fine", [EPOCH * 10**9 + 25, "2024-06-01T10:00:00.250Z"])
def test_a_column_with_finer_times_is_mentioned_unless_the_time_was_named(saved, caplog, fine):
    path = saved(json_lines([{"time": EPOCH, "exact": fine}]))
    read_events(path, time="time")
    assert "finer" not in caplog.text
    read_events(path)
    assert 'pass `time="exact"`' in caplog.text


def test_one_time_in_two_forms_is_read_only_if_all_the_rows_agree(saved):
    rows = [
        {"timestamp": (EPOCH + n) * 1000, "datetime": f"2024-06-01T10:00:0{n}Z"} for n in (0, 2, 7)
    ]
    assert span(saved(json_lines(rows))) == 7
    rows[2]["datetime"] = "2024-06-01T10:00:09Z"
    with pytest.raises(InputError, match='`time="datetime"`'):
        read_events(saved(json_lines(rows)))


@pytest.mark.parametrize("indent", [None, 1])
def test_lists_of_records_within_a_list_are_all_read(saved, indent):
    groups = [[{"id": name, "time": time} for time in (1, 2)] for name in "ab"]
    streams = read_events(saved(json.dumps(groups, indent=indent), "a.json"), key="id")
    assert {name: len(events) for name, events in streams.items()} == {"a": 2, "b": 2}


@pytest.mark.parametrize("odd", ["Pier 4 ", "Pier\u00a04", "Pier\u200b 4"])
def test_keys_that_only_look_alike_stay_apart_with_a_warning(saved, caplog, odd):
    path = saved(json_lines({"time": n, "id": name} for n, name in enumerate(["Pier 4", odd, odd])))
    assert list(read_events(path, key="id")) == ["Pier 4", odd]
    assert caplog.text.count(ascii(odd)) == 1
