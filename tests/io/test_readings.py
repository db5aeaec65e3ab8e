"""The reading that explains the rows is taken; or else a flag that works is named."""

import json
import os
import random
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from streamhawkes import InputError
from streamhawkes.io import Decoder, EventBatch, locate, read_events
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats import Parser
from streamhawkes.io.times import TimeReader

from . import exports

ISO = "{t:%Y-%m-%d %H:%M:%S}"


def times(start="2024-03-13 20:05:07", scale=2000.0, count=40, step=1.0):
    """Simulated times, on a clock that ticks every `step` seconds."""
    rng, first = random.Random(count), datetime.fromisoformat(start)
    ticks = np.cumsum([0] + [1 + int(rng.expovariate(step / scale)) for _ in range(count - 1)])
    return [first + timedelta(milliseconds=round(tick * step * 1000)) for tick in ticks]


def written(header, row, moments):
    rng, lines = random.Random(1), [header] * bool(header)
    for n, t in enumerate(moments):
        millis = (t - datetime(1970, 1, 1)) // timedelta(milliseconds=1)
        values = {"ms": millis % 1000, "epoch": millis // 1000, "sod": millis % 86_400_000 / 1000}
        values |= {"serial": millis / 864e5 + 25569, "id": 1_200_000_000 + rng.randrange(9999)}
        values |= {"small": rng.randrange(30), "taken": round(rng.expovariate(1), 3)}
        lines.append(row.format(t=t, n=n, n100=100 + n, block="AB"[n >= 30], **values))
    return "\n".join([*lines, ""])


def seconds(moments):
    return sorted((t - min(moments)).total_seconds() for t in moments)


def is_right(events, expected):
    """Numbers in their own unit may be milliseconds."""
    found, units = events.times - events.times[0], [1] if events.unit else [1, 1000]
    return len(found) == len(expected) and any(
        np.allclose(found, np.multiply(expected, unit), rtol=0, atol=1e-5) for unit in units
    )


def advice(error):
    """The keywords of each reading that an error offers."""
    offers = re.split("; or |(?<=`) or ", str(error))
    found = [re.findall(r'`(\w+)=("[^"]*")`', offer) for offer in offers]
    return [{name: json.loads(value) for name, value in pairs} for pairs in found if pairs]


FINE = times(scale=1, step=0.001)
DAILY = [datetime(2024, 1, 1) + timedelta(n * n) for n in range(30)]
ONE_DAY = times("2024-01-01 09:30", 300, 60)
READ = {
    "a count after a comma": ("", ISO + ",{n}", times()),
    "a count of three digits": ("", ISO + ",{n100}", times()),
    "a padded count": ("", ISO + ",{n:03}", times()),
    "a count after an epoch": ("", "{epoch},{n}", times()),
    "milliseconds after a comma": ("", ISO + ",{ms:03}", FINE),
    "and more columns": ("time,level", ISO + ",{ms:03},INFO", FINE),
    "unnamed milliseconds": ("", ISO + ";{ms}", times(scale=0.3, count=90, step=0.001)),
    "a latency in ms": ("timestamp,ms", ISO + ",{small}", times()),
    "seconds and nanoseconds": ("sec,nsec", "{epoch},{t.microsecond}000", FINE),
    "seconds apart": ("datetime,sec", "{t:%Y-%m-%d %H:%M,%S}", times()),
    "unnamed parts": ("", "{t:%Y %m %d %H %M %S} 4.5", times(scale=9e4)),
    "a magnitude after the minute": (
        "",
        "{t:%Y,%m,%d,%H,%M},{taken}",
        times("2024-01-01", 9e4, step=60),
    ),
    "a minimum that is no minute": ("date,min,max", "{t:%Y-%m-%d},3,9", DAILY),
    "PM among spaces": ("date time value", "{t:%m/%d/%Y %I:%M:%S %p} {n}", times()),
    "six digits each": ("date,time", "{t:%y%m%d,%H%M%S}", times(scale=9e4)),
    "seconds since midnight": ("date,time", "{t:%Y-%m-%d},{sod}", times()),
    "plain seconds": ("time", "{sod}", times("2024-01-01 09:30", 3, step=0.001)),
    "padded HHMMSSfff": ("time", "{t:%H%M%S}{ms:03}", times("2024-01-01 09:30", 20, step=0.001)),
    "a serial date": ("DateTime", "{serial}", times()),
    "a duration named time": ("date,time", ISO + ",{taken}", times()),
    "ids beside a date": ("", "{t:%Y-%m-%d,%H:%M:%S},{id}", times()),
    "three midnights": ("time", "{t:%H:%M:%S}", times(scale=3000, count=90)),
    "midnight, newest first": ("time", "{t:%H:%M:%S}", times(scale=600)[::-1]),
    "a late report": (
        "time",
        "{t:%H:%M:%S}",
        [*ONE_DAY[:3], *ONE_DAY[4:50], ONE_DAY[3], *ONE_DAY[50:]],
    ),
    "one symbol after another": (
        "time,symbol",
        "{t:%H:%M:%S},{block}",
        times("2024-01-01 00:30", 2000, 30) + times("2024-01-01 00:10:01", 1900, 30),
    ),
    "the year first, over two days": ("time", "{t:%y/%m/%d %H:%M:%S}", times()),
    "the day first, over two days": ("time", "{t:%d/%m/%y %H:%M:%S}", times()),
    "the year before a month's name": ("time", "{t:%y-%b-%d %H:%M:%S}", times(scale=3e5)),
    "early days in order": (
        "",
        "{t:%d/%m/%Y}",
        [datetime(2023, m, d) for m in range(1, 9) for d in (2, 5)],
    ),
    "New Year without a year": ("", "{t:%b %d %H:%M:%S} host: up", times("2023-12-30", 9000)),
    "a leap day without a year": ("", "{t:%b %d %H:%M:%S} host: up", times("2024-02-27", 9000)),
    "no leap day": ("", "{t:%b %d %H:%M:%S} host: up", times("2023-02-27", 9000)),
    "the ninth century": (
        "Year,Mo,Da,Ho,Mi,Se",
        "{t.year},{t:%m,%d,%H,%M,%S}",
        times("0856-12-22", 8e8),
    ),
    "an offset in a log": ("timestamp,offset", ISO + ",{n}", times()),
    "units": ("Date,Time,Rain\ndd/mm/yyyy,hh:mm:ss,mm", "{t:%d/%m/%Y,%H:%M:%S},1", times()),
    "a logger's four lines": (
        '"TOA5","A","CR3","1"\nTIMESTAMP,RECORD\nTS,RN\n,',
        ISO + ",{n}",
        times(),
    ),
}
ASKED = {
    "ids that pass for epochs": ("", "{sod},4,{id}", FINE),
    "sessions without dates": (
        "time",
        "{t:%H:%M:%S}",
        ONE_DAY + [t + timedelta(1) for t in ONE_DAY],
    ),
    "parts with other names": ("date,a,b,c", "{t:%Y-%m-%d,%H,%M,%S}", times()),
    "few events around a leap day": (
        "",
        "{t:%b %d %H:%M:%S} host: up",
        times("2024-01-02", 1e6, 12),
    ),
}


@pytest.mark.parametrize("name", READ)
def test_the_rows_settle_the_reading(saved, name):
    assert is_right(read_events(saved(written(*READ[name]))), seconds(READ[name][2]))


@pytest.mark.parametrize("name", ASKED)
def test_rows_that_fit_two_readings_are_refused_with_the_flag_for_each(saved, name):
    path = saved(written(*ASKED[name]))
    with pytest.raises(InputError, match="do not settle") as error:
        read_events(path)
    right = [
        is_right(read_events(path, **keywords), seconds(ASKED[name][2]))
        for keywords in advice(error.value)
    ]
    assert (any(right), all(right)) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", exports.KINDS)
def test_known_times_in_random_forms_are_read_exactly_or_refused(tmp_path, kind):
    read = 0
    for seed in range(exports.KINDS.index(kind), 275, len(exports.KINDS)):
        (folder := tmp_path / str(seed)).mkdir()
        path, options, expected = exports.export(seed, folder)
        try:
            assert is_right(read_events(path, **options), expected), seed
            read += 1
        except InputError as error:
            offers = [read_events(path, **options | keywords) for keywords in advice(error)]
            assert not offers or any(is_right(events, expected) for events in offers), seed
    assert read >= 15


@pytest.mark.parametrize("header", ["dt\n", "time\n", ""])
def test_gaps_are_refused_and_then_summed_with_their_flag(saved, header):
    gaps = np.random.default_rng(0).exponential(size=50).round(3) + 0.001
    path = saved(header + "\n".join(map(str, gaps)))
    with pytest.raises(InputError, match='time_format="gaps"'):
        read_events(path)
    assert read_events(path, time_format="gaps").times.tolist() == np.cumsum(gaps).tolist()
    assert read_events(path, time_format="number").times.tolist() == sorted(set(gaps))


def test_gaps_add_up_for_each_key(saved):
    path = saved("gap,k\n1,a\n5,b\n2,a\n1,b\n")
    streams = read_events(path, key="k", time_format="gaps", time_unit="min")
    assert {key: events.times.tolist() for key, events in streams.items()} == {
        "a": [0, 120],
        "b": [0, 60],
    }


@pytest.mark.slow
def test_a_late_row_settles_what_thousands_left_open(saved):
    moments = times("2024-01-01 21:00", 1.5, 9000)
    assert moments[4096].day == 1 < moments[-1].day
    assert is_right(read_events(saved(written("time", "{t:%H:%M:%S}", moments))), seconds(moments))


@pytest.mark.parametrize("direction", [1, -1])
def test_order_settles_the_repeated_hour_and_nothing_else_does(saved, direction):
    clocks = ["00:50", "01:10", "01:40", "01:20", "01:50", "02:10"][::direction]
    path = saved("".join(f"2023-11-05 {clock}\n" for clock in clocks))
    events = read_events(path, time_zone="America/New_York")
    assert (events.times / 60).tolist() == [0, 20, 50, 90, 120, 140]
    with pytest.raises(InputError, match=r"line 2.*repeated"):
        read_events(
            saved("2023-11-05 00:50\n2023-11-05 01:30\n2023-11-05 02:10\n"),
            time_zone="America/New_York",
        )


def test_epochs_may_change_their_unit(saved):
    events = read_events(saved("1700000000500\n1700000001250000\n1700000002\n"))
    assert events.times.tolist() == [0, 0.75, 1.5]


def test_decimal_years_are_dates(saved):
    events = read_events(saved("decimal_year,mag\n2023.5,4\n2024.5,5\n"))
    assert (events.times / 86400).tolist() == [0, 182.5 + 183]


def test_old_dates_have_their_origin_and_can_be_located(saved):
    events = read_events(saved("1900-01-01\n1700-01-01\n1500-01-01 12:00\n"))
    assert (
        events.origin_ns
        == (datetime(1500, 1, 1, 12) - datetime(1970, 1, 1)) // timedelta(seconds=1) * 10**9
    )
    assert locate(events, "1700-01-01") == events.times[1] == 73_048.5 * 86400


def test_dates_without_a_year_are_no_later_than_their_file(saved):
    path = saved("Dec 31 23:59:59 host: a\nJan  1 00:00:01 host: b\n")
    os.utime(path, (0, datetime(2022, 3, 1, tzinfo=UTC).timestamp()))
    assert read_events(path).origin_ns == np.datetime64("2021-12-31T23:59:59", "ns").astype(int)
    assert read_events(path, time_format="year=1970").origin_ns == (365 * 86400 - 1) * 10**9


def test_a_part_that_is_left_out_gets_a_warning(saved, caplog):
    read_events(saved(written("time,millis", ISO + ",{ms}", FINE)), time="time")
    assert 'column "millis" is not read' in caplog.text


def test_typed_columns_are_joined_like_text():
    frame = pl.DataFrame({"at": FINE}).select(
        date=pl.col("at").dt.date(), time=pl.col("at").dt.time()
    )
    assert is_right(read_events(frame), seconds(FINE))


def live(text, **options):
    """The events of a feed that comes a line at a time."""
    reading = Reading(name="feed", finite=False, **options)
    parser, lines = Parser(reading, TimeReader(reading)), text.encode().splitlines(keepends=True)
    stamps = EventBatch.concat([batch for line in lines for batch in parser.feed([line])]).times
    return ((stamps - stamps[0]) / (1e9 if stamps.dtype.kind == "i" else 1)).tolist()


@pytest.mark.parametrize(
    "name",
    [
        "milliseconds after a comma",
        "seconds and nanoseconds",
        "three midnights",
        "New Year without a year",
        "a logger's four lines",
    ],
)
def test_a_live_feed_takes_what_its_first_row_settles(name):
    assert live(written(*READ[name])) == pytest.approx(seconds(READ[name][2]), abs=1e-9)


@pytest.mark.parametrize("name", ["a count after a comma", "the year first, over two days"])
def test_a_live_feed_otherwise_asks_for_a_flag_that_works(name):
    text = written(*READ[name])
    with pytest.raises(InputError) as error:
        live(text)
    assert live(text, **advice(error.value)[0]) == seconds(READ[name][2])


def test_a_live_feed_warns_when_later_rows_speak_against_its_reading(caplog):
    live(written("time", "{t.hour}{t:%M%S}{ms:03}", times("2024-01-01 09:30", 20, 70, 0.001)))
    assert re.search('may have been misread.*"hhmmssfff', caplog.text)


def test_a_live_feed_passes_the_repeated_hour_if_its_events_are_close():
    minutes = [50, *range(60, 120, 10), *range(60, 130, 10)]
    text = "".join(f"2023-11-05 0{minute // 60}:{minute % 60:02}\n" for minute in minutes)
    assert live(text, time_zone="America/New_York") == [600 * n for n in range(len(minutes))]


def test_a_decoder_goes_on_past_midnight_from_what_another_settled():
    first = Decoder("", "row")
    first.messages([b'"23:59:59"'], [0])
    second = Decoder("", "row", json.loads(json.dumps(first.settled())))
    assert second.messages([b'"00:00:01"'], [1])[0].times.tolist() == [86_401 * 10**9]


def test_shuffled_times_are_sorted_and_not_taken_for_gaps(saved):
    shuffled = np.random.default_rng(0).uniform(0, 1000, 5000).tolist()
    assert read_events(saved("\n".join(map(str, shuffled)))).times.tolist() == sorted(shuffled)


def test_a_year_of_two_digits_in_its_own_column_is_a_recent_one(saved):
    events = read_events(saved("yr,mo,dy\n99,12,31\n0,1,1\n"))
    assert (events.origin_ns, events.times.tolist()) == (946_598_400 * 10**9, [0, 86400])


@pytest.mark.parametrize("row", ["{epoch},{n100},buy", ISO + ",4,buy", ISO + ",{n100}00,buy"])
@pytest.mark.parametrize("count", [2, 40])
def test_a_size_after_the_time_is_a_column_on_a_live_feed_too(saved, row, count):
    text, expected = written("", row, times()[:count]), seconds(times()[:count])
    assert live(text) == expected == read_events(saved(text)).times.tolist()


@pytest.mark.slow
def test_midnight_is_found_in_the_last_row_of_a_large_file(saved):
    first = datetime(2024, 1, 1, 23, 59, 59) - timedelta(seconds=49_999)
    moments = [first + timedelta(seconds=n) for n in range(50_001)]
    path = saved("".join(f"{t:%H:%M:%S}\n" for t in moments))
    assert read_events(path).times.tolist() == list(range(50_001))
