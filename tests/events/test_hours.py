"""Open time, beside a walk through the minutes of a wall clock."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.events import instants_of, schedule_of

from feeds import records_of

MINUTE = 60 * 10**9


def stamps(*texts):
    return np.array(texts, "datetime64[ns]").astype(np.int64)


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"])
@pytest.mark.parametrize(
    ("hours", "is_open"),
    [
        ("09:30-16:00", lambda day, m: day < 5 and 570 <= m < 960),
        ("sat,Mon-Tue 9:00-11:30, 13:00-15:00",
         lambda day, m: day in (0, 1, 5) and (540 <= m < 690 or 780 <= m < 900)),
        ("Sun-Thu 18:00-17:00",
         lambda day, m: (day in (6, 0, 1, 2, 3) and m >= 1080) or (day < 5 and m < 1020)),
        ("Mon-Sun 22:00-06:00", lambda day, m: m >= 1320 or m < 360),
        ("Mon-Fri 00:00-24:00", lambda day, m: day < 5),
    ],
)  # fmt: skip
def test_open_time_is_the_minutes_in_which_the_local_clock_is_in_hours(hours, is_open, zone):
    first, step = datetime(2024, 3, 7, tzinfo=UTC), 30
    moments = [
        (first + timedelta(minutes=m)).astimezone(ZoneInfo(zone)) for m in range(0, 50_000, step)
    ]
    open_ = [is_open(moment.weekday(), 60 * moment.hour + moment.minute) for moment in moments]
    instants = stamps("2024-03-07")[0] + np.arange(len(moments)) * step * MINUTE
    schedule = schedule_of(sh.Clock(hours=hours, time_zone=zone))
    assert (np.diff(schedule.elapsed(instants)) // MINUTE).tolist() == [
        step * counts for counts in open_[:-1]
    ]
    assert schedule.is_open(instants + MINUTE).tolist() == open_


@pytest.mark.slow
def test_a_calendar_has_holidays_half_days_and_lunch_breaks():
    new_york, tokyo = (schedule_of(sh.Clock(calendar=name)) for name in ("XNYS", "XTKS"))
    days = stamps("2024-11-27", "2024-11-28", "2024-11-29", "2024-11-30", "2024-12-03")
    assert (np.diff(new_york.elapsed(days)) / MINUTE).tolist() == [390, 0, 210, 390]
    assert (
        np.diff(new_york.axis(stamps("2024-11-29T15:00", "2024-12-02T15:00"))) / MINUTE
    ) == 3 * 390
    assert tokyo.is_open(stamps("2024-06-03T02:00", "2024-06-03T03:00")).tolist() == [True, False]


def test_without_hours_the_axis_is_local_time():
    schedule = schedule_of(sh.Clock(time_zone="Europe/Paris"))
    instants = stamps("2024-03-31T00:59:59", "2024-03-31T01:00", "2024-10-27T01:00")
    assert ((schedule.axis(instants) - instants) / MINUTE).tolist() == [60, 120, 60]
    assert np.diff(schedule.elapsed(instants)).tolist() == np.diff(instants).tolist()


def test_a_holiday_is_closed():
    schedule = schedule_of(sh.Clock(hours="09:00-17:00", holidays=[date(2024, 5, 1)]))
    assert np.diff(schedule.elapsed(stamps("2024-04-30", "2024-05-03"))) == 16 * 60 * MINUTE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": "9-5"}, "write them as"),
        ({"hours": "09:00-12:00,11:00-15:00"}, "write them as"),
        ({"hours": "24:30-03:00"}, "write them as"),
        ({"hours": "09:00-17:00", "time_zone": "Mars"}, "unknown time_zone"),
        ({"hours": "09:00-17:00", "calendar": "XNYS"}, "its own hours"),
        ({"calendar": "NOPE"}, "unknown calendar"),
        ({"hours": "09:00-17:00"}, "no event is within"),
    ],
)
def test_bad_hours_are_refused(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(np.arange(100.0), **options)


@pytest.mark.parametrize(
    "zone", ["America/Vancouver", "America/Sao_Paulo", "Australia/Lord_Howe", "Africa/Casablanca"]
)
def test_local_times_are_those_of_zoneinfo(zone):
    local = np.r_[
        stamps("2018", "2026", "1970") // 10**9 + np.arange(0, 366 * 86_400, 1800)[:, None]
    ]
    walls = local.ravel().astype("datetime64[s]").tolist()
    for fold, found in enumerate(instants_of(local.ravel(), zone)):
        expected = [wall.replace(tzinfo=ZoneInfo(zone), fold=fold).timestamp() for wall in walls]
        assert found.tolist() == expected


@pytest.mark.parametrize("zone", ["America/Vancouver", "America/Asuncion", "Asia/Almaty"])
def test_the_reader_and_the_hours_agree_on_when_a_day_opens(zone):
    schedule = schedule_of(sh.Clock(hours="09:00-17:00", time_zone=zone))
    opening = datetime(2026, 12, 15, 9)
    for given in (str(opening), opening, opening.replace(tzinfo=ZoneInfo(zone))):
        instant = sh.read_events([given], time_zone=zone).origin_ns
        assert schedule.next_open(instant - MINUTE) == instant


@pytest.mark.parametrize("code", ["XSHG", "XBOM", "XSES", "XNYS", "CMES"])
@pytest.mark.slow
def test_regular_hours_go_on_beyond_both_ends_of_a_calendar(code):
    schedule = schedule_of(sh.Clock(calendar=code))
    known = schedule.calendar
    assert (np.diff(np.c_[schedule.opens, schedule.closes].ravel()) >= 0).all()
    # Open time at the first session is what it was without the earlier days.
    assert schedule.elapsed(known.spans[:1, 0]) == known.spans[0, 0]
    for day in (known.first_day - 21, known.last_day + 14):
        hours = np.diff(schedule.elapsed(np.array([day, day + 7]) * 1440 * MINUTE)) / 60 / MINUTE
        assert hours == pytest.approx(5 * known.length / 60 / MINUTE, rel=0.2)


@pytest.mark.slow
async def test_events_past_a_calendars_end_get_records_and_one_warning_before_and_after(caplog):
    end = np.datetime64(schedule_of(sh.Clock(calendar="XSHG")).calendar.last_day, "D")
    days = np.busday_offset(end, [-20, -19, 1, 2], roll="backward")
    in_hours, at_lunch = days + np.timedelta64(2, "h"), days[-1:] + np.timedelta64(4, "h")
    feed = [[time] for time in (*in_hours, *at_lunch)]
    assert len(await records_of(iter(feed[:2]), calendar="XSHG")) == 2
    assert caplog.text.count(f"XSHG ends on {end}") == 1
    assert len(await records_of(iter(feed), calendar="XSHG", max_jump=np.inf)) == 4
    assert caplog.text.count(f"XSHG ended on {end}") == 1
    assert "XSHG begins" not in caplog.text
    caplog.clear()
    fitted = sh.fit(in_hours, order=0, calendar="XSHG")
    assert fitted.events == 4
    assert caplog.text.count(f"XSHG ended on {end}") == 1
