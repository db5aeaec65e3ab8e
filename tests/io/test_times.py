"""Every way of writing a time is read to the exact nanosecond, or refused."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawkes._base._errors import InputError
from streamhawkes.io import locate, read_events
from streamhawkes.io._reading import Reading
from streamhawkes.io.times._time_reader import TimeReader

exactly = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def ns(text):
    return int(np.datetime64(text, "ns").astype(np.int64))


def stamps(texts, **options):
    return TimeReader(Reading(name="", **options)).read(pl.Series(texts))[0].tolist()


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2024-01-22T09:30:00.123456789Z", "2024-01-22T09:30:00.123456789"),
        ("2024-01-22 09:30:00,5+01:00", "2024-01-22T08:30:00.5"),
        ("2024-01-22T09:30-0330", "2024-01-22T13:00"),
        ("2024-07-22 09:30:00 Europe/Berlin", "2024-07-22T07:30"),
        ("2024/1/22 9:30:00 GMT-06:00", "2024-01-22T15:30"),
        ("2024-01-22", "2024-01-22"),
        ("1/22/24 12:05:00 AM", "2024-01-22T00:05"),
        ("1/22/99 1:05\u202fPM", "1999-01-22T13:05"),
        ("22.01.2024 09:30", "2024-01-22T09:30"),
        ("Mon, 22 Jan 2024 09:30:00 +0000", "2024-01-22T09:30"),
        ("January 22, 2024 9:30 pm", "2024-01-22T21:30"),
        ("20240122 093000125", "2024-01-22T09:30:00.125"),
        ("20240122T093000125Z", "2024-01-22T09:30:00.125"),
        ("20240122093000", "2024-01-22T09:30"),
        ("09:30:00.25", "1970-01-01T09:30:00.25"),
        ("1705915800.123456789", "2024-01-22T09:30:00.123456789"),
        ("1705915800123", "2024-01-22T09:30:00.123"),
        ("1705915800123456.5", "2024-01-22T09:30:00.1234565"),
        ("1705915800123456789", "2024-01-22T09:30:00.123456789"),
        ("1.7059158e9", "2024-01-22T09:30"),
    ],
)
def test_a_time_is_read_exactly(text, utc):
    assert stamps([text]) == [ns(utc)]


@exactly
@given(
    st.lists(
        st.tuples(
            st.datetimes(datetime(1700, 1, 1), datetime(2260, 1, 1)),
            st.none() | st.integers(-14 * 60, 14 * 60),
            st.sampled_from("T "),
        ),
        min_size=1,
    )
)
def test_mixed_iso_forms_agree_with_the_standard_library(rows):
    texts, expected = [], []
    for moment, minutes, gap in rows:
        zoned = moment.replace(tzinfo=timezone(timedelta(minutes=minutes or 0)))
        texts.append((moment if minutes is None else zoned).isoformat(gap))
        expected.append((zoned - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1))
    assert stamps(texts) == [1000 * micro for micro in expected]


@exactly
@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%d/%m/%Y %H:%M:%S.%f", "%m-%d-%y %I:%M:%S:%f %p", "%Y.%j %H%M%S%f"]),
)
def test_a_format_undoes_strftime(moment, form):
    assert stamps([moment.strftime(form)], time_format=form) == [ns(moment)]


@exactly
@given(st.lists(st.integers(4 * 10**17, 4 * 10**18), min_size=1), st.sampled_from([3, 6, 9]))
def test_decimal_epochs_lose_no_digit(values, digits):
    texts = [f"{value // 10**digits}.{value % 10**digits:0{digits}}" for value in values]
    assert stamps(texts) == values


@pytest.mark.parametrize(("unit", "seconds"), [("us", 1.5e-6), ("min", 90), ("d", 129600)])
def test_numbers_of_a_stated_unit_become_seconds(saved, unit, seconds):
    events = read_events(saved("2\n3.5\n"), time_unit=unit)
    assert (events.times.tolist(), events.unit) == ([0, seconds], "s")


def test_a_number_too_small_for_a_decimal_is_zero():
    assert stamps(["1e-999999", "0.5"], time_unit="s") == [0, 5 * 10**8]


def test_a_named_zone_follows_daylight_saving():
    texts = ["2024-03-31 01:59:59", "2024-03-31 03:00:00", "2024-03-31 03:00:00Z"]
    expected = ["2024-03-31T00:59:59", "2024-03-31T01:00", "2024-03-31T03:00"]
    assert stamps(texts, time_zone="Europe/Berlin") == list(map(ns, expected))
    assert stamps(texts[:1], time_zone="-06:00") == [ns("2024-03-31T07:59:59")]


def test_a_later_date_tells_day_from_month(saved):
    assert read_events(saved("01/02/2024\n13/02/2024\n")).origin_ns == ns("2024-02-01")
    assert read_events(saved("01/02/2024\n02/13/2024\n")).origin_ns == ns("2024-01-02")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1/2/24 9:30 PM", {}, 'line 1.*"day-first"` or .*="month-first"'),
        ("01/22/2024\n13/02/2024", {}, 'line 2: "13/02/2024" is not month-first'),
        ("time\n24-01-02", {}, 'line 2.*"day-first"` for .* 2002-01-24 .*"year-first"`'),
        ("2023-02-28\n2023-02-29", {}, "line 2.*calendar"),
        ("2024-01-01\n9999-12-31", {}, "line 2.*2 and 2261"),
        ("2024-01-01\n09:30", {}, "line 2.*no date"),
        ("2024-01-01\nsoon\n2024-13-01\n", {}, 'line 2: "soon"'),
        ("2024-10-27 02:30", {"time_zone": "Europe/Berlin"}, "line 1.*repeated"),
        ("2024-10-27", {"time_zone": "Mars/Base"}, "unknown time_zone"),
        ("2024-10-27", {"time_format": "%d.%m.%Y"}, "does not match `time_format`"),
        ("2024-10-27", {"time_format": "%Q"}, "unknown code %Q"),
        ("1700000000\n2700000001000", {}, "line 2.*is not epoch seconds .*correct it$"),
        ("1700000000000\n1700000001000000", {"time_unit": "ms"}, "line 2.*leave out `time_unit`"),
        ("2024-01-01\n2024-01-02\n1024-01-03", {}, "line 3.*before 1678 and far"),
        ("1700000000\n0", {}, "line 2.*is not epoch seconds"),
        ("1e12", {"time_unit": "s"}, "291 years"),
        ('time\n"1,234"\n"2,500"', {}, "line 2.*decimals or thousands"),
        ('time\n999.5\n"1,000"', {}, "line 3.*mixes"),
    ],
)
def test_a_doubtful_time_is_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_events(saved(text), **options)


def test_a_time_is_located_on_the_axis_of_the_events(saved):
    events = read_events(saved("1700000000.1\n1700000060.7\n"))
    assert locate(events, "1700000060.7") == events.times[1]
    assert locate(events, "2023-11-14T22:13:20Z") == -0.1
    assert locate(events, "2023-11-14 22:13:20", time_format="%d/%m/%Y") == -0.1
    assert locate(events, "14/11/2023 23:13:21", time_zone="Europe/Berlin") == 0.9
    assert locate(read_events(saved("3\n4\n")), "1e-3") == 0.001
    assert locate(read_events(saved("3\n4\n"), time_unit="min"), "0", time_unit="min") == -180
    for text in ("12", "09:30", "", "soon"):
        with pytest.raises(InputError, match=f'"{text}'):
            locate(events, text)


def test_times_that_arrive_a_little_out_of_order_are_not_taken_for_gaps(tmp_path):
    rng = np.random.default_rng(1)
    times = np.r_[np.arange(2000) / 4 + rng.uniform(0, 2, 2000), 1e15]
    pl.DataFrame({"time": times}).write_csv(tmp_path / "in.csv")
    assert read_events(tmp_path / "in.csv").times.tolist() == sorted(times)
