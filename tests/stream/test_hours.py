"""Fits and runs in open time, across a weekend and a change of the clocks; and units."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh

from feeds import MODEL, lines, records_of
from support import hawkes

ZONE, SESSION = "America/New_York", 23_400
HOURS = {"hours": "09:30-16:00", "time_zone": ZONE}
TRUTH = hawkes(0.05, [0.5], [0.5])
OPEN = TRUTH.model_copy(update={"clock": sh.Clock(**HOURS)})
DAYS = (5, 6, 7, 8, 11, 12, 13, 14)


def sessions(model=TRUTH, days=DAYS, opens=9.5, length=SESSION):
    """Simulated days of 2024, each from its own start. The clocks change on the 10th of March."""
    parts = []
    for day in days:
        start = datetime(2024, 3, day, 12, tzinfo=ZoneInfo(ZONE)).timestamp() + 3600 * (opens - 12)
        parts.append(int(start) * 10**9 + (sh.simulate(model, length, seed=day) * 1e9).astype(int))
    return np.concatenate(parts).astype("datetime64[ns]")


async def frame_of(dates, model, **options):
    return pl.concat(
        [records.frame async for records in sh.Pipeline([dates], model, **options).batches()]
    )


@pytest.mark.parametrize("opening", [HOURS, {"calendar": "XNYS"}], ids=["hours", "calendar"])
async def test_a_run_needs_no_flag_and_scores_as_the_fit_did(opening, tmp_path):
    result = sh.fit(dates := sessions(), **opening)
    result.model.save(tmp_path / "model.json")
    records = await frame_of(dates, tmp_path / "model.json", emit="log_score", alert_rate=0.001)
    assert result.model.branching_ratio == pytest.approx(0.5, abs=0.03)
    assert records["log_score"].sum() == pytest.approx(result.log_likelihood, rel=1e-9)
    assert sh.log_likelihood(result.model, dates) == pytest.approx(result.log_likelihood)
    assert sh.goodness_of_fit(TRUTH, dates, **opening).ks_p_value > 0.01
    opens = np.flatnonzero(np.diff(dates) > np.timedelta64(1, "h")) + 1
    assert records["alert"].gather(opens).null_count() == 7
    assert 5 < records["alert"].count() < 40


async def test_ticks_and_idleness_go_by_open_time():
    dates = sessions()
    ticks = await frame_of(dates, OPEN, every="5min", idle=timedelta(hours=1))
    local = ticks["time"].dt.replace_time_zone("UTC").dt.convert_time_zone(ZONE)
    minutes = local.dt.hour().cast(int) * 60 + local.dt.minute()
    assert (minutes.min(), minutes.max(), len(ticks)) == (570, 960, 8 * 79 - 2)
    assert ticks["seq"].is_sorted()
    at_close, at_open = ticks["intensity"][77:79]
    assert at_close == at_open


@pytest.mark.slow
@pytest.mark.parametrize("learn", ["online", "window"])
async def test_learners_do_not_take_a_night_for_silence(learn):
    dates = sessions()
    frozen, learnt = [await frame_of(dates, OPEN, horizon=60, learn=how) for how in ("off", learn)]
    ratios = learnt["expected_count"] / frozen["expected_count"]
    assert ratios[3000:].mean() == pytest.approx(1, abs=0.05)


async def test_an_event_out_of_hours_is_counted_and_touches_nothing(tmp_path, caplog):
    dates = sessions(days=(8, 11))
    closed = np.array(["2024-03-08T23:00", "2024-03-09T15:00"], "datetime64[ns]")
    pl.DataFrame({"time": np.sort(np.r_[dates, closed])}).write_csv(tmp_path / "in.csv")
    model = sh.fit(np.sort(np.r_[dates, closed]), **HOURS).model
    assert model.clock.hours == "Mon-Fri 09:30-16:00"
    assert "left out 2 events outside" in caplog.text
    pipeline = sh.Pipeline(tmp_path / "in.csv", model, time_zone="UTC")
    assert (await pipeline.run(tmp_path / "out.jsonl")).dead_letters == 2
    assert "2 closed" in caplog.text
    expected = (await frame_of(dates, model))["intensity"].to_list()
    assert [record["intensity"] for record in lines(tmp_path / "out.jsonl")] == expected


async def test_local_dates_are_read_in_the_zone_that_the_model_remembers():
    model = sh.fit(sessions(days=(8,)), **HOURS).model
    records = await records_of(["2024-03-08 15:59:50", "2024-03-11 09:30:05"], model)
    unbroken = await records_of([0.0, 15.0], model.model_copy(update={"clock": None}))
    assert records[1]["residual"] == pytest.approx(unbroken[1]["residual"])


def test_the_events_show_the_weekdays_and_holidays(caplog):
    assert sh.fit(sessions(days=range(4, 12)), **HOURS).model.clock.hours == "Mon-Sun 09:30-16:00"
    result = sh.fit(sessions(days=(5, 6, 8, 11)), **HOURS)
    assert [str(day) for day in result.model.clock.holidays] == ["2024-03-07"]
    assert "took 1 day without events for closed" in caplog.text
    assert result.model.immigration.rate == pytest.approx(0.05, rel=0.06)


async def test_a_rollout_can_bring_hours(tmp_path):
    dates = sessions(days=(8, 11))
    cut = int(np.diff(dates).argmax()) + 1
    await frame_of(dates[:cut], TRUTH, checkpoint=tmp_path, every=1e4)
    later = await frame_of(dates, OPEN, checkpoint=tmp_path)
    whole = await frame_of(dates, OPEN)
    assert later["residual"].to_list() == whole["residual"][cut:].to_list()


def daily(rates, period):
    rate = sh.PeriodicRate(period=period, rates=rates)
    return sh.Model(
        immigration=sh.Poisson(rate=rate), kernel=sh.ExpSum(weights=[0.3], decays=[0.5])
    )


@pytest.mark.parametrize(
    ("options", "opens", "length", "days"),
    [(HOURS, 9.5, SESSION, DAYS), ({"time_zone": ZONE}, 0, 86_400, range(6, 14))],
    ids=["sessions", "all day"],
)
@pytest.mark.slow
async def test_a_periodic_rate_follows_local_time_and_is_learnt(options, opens, length, days):
    rates = np.zeros(24)
    rates[:] = 0.002
    rates[9:11] = 0.2
    dates = np.unique(sessions(daily(rates, length), days, opens, length))
    result = sh.fit(dates, rate="periodic", bins=24, **options)
    fitted = np.array(result.model.immigration.rate.rates)
    assert fitted[9:11] == pytest.approx(0.2, rel=0.15)
    assert fitted[8] < 0.01
    scores = (await frame_of(dates, result.model, emit="log_score"))["log_score"]
    assert scores.sum() == pytest.approx(result.log_likelihood, abs=0.001 * len(dates))
    flat = daily([0.02] * 24, length).model_copy(update={"clock": result.model.clock})
    pipeline = sh.Pipeline([dates], flat, learn="online")
    async for _ in pipeline.batches():
        pass
    learnt = np.array(pipeline.model().immigration.rate.rates)
    assert learnt[9:11] == pytest.approx(0.2, rel=0.25)
    assert np.median(learnt) < 0.005
    assert pipeline.model().clock == result.model.clock


async def test_a_length_with_a_unit_needs_times_that_have_one(caplog):
    dates = sessions(days=(5,))[:50]
    counts = [
        (await frame_of(dates, MODEL, horizon=horizon))["expected_count"].to_list()
        for horizon in (90, "1.5min", "90000ms", timedelta(seconds=90), np.timedelta64(90, "s"))
    ]
    assert counts[1:] == counts[:1] * 4
    for option in ("horizon", "every", "lateness", "idle"):
        with pytest.raises(sh.InputError, match=f"`{option}` has a unit.*`time_unit`"):
            await records_of([1.0, 2.0], **{option: "5s"})
    with pytest.raises(sh.InputError, match="a length such as 500ms"):
        sh.Pipeline([1.0], MODEL, idle="5 weeks")
    in_seconds = sh.fit(dates).model
    assert in_seconds.to_dict()["clock"]["unit"] == "s"
    converted = await records_of([1000, 3000], in_seconds, time_unit="ms")
    assert "plain numbers" not in caplog.text
    assert converted[1]["residual"] == (await records_of([1, 3], in_seconds))[1]["residual"]
    assert "the model is in seconds" in caplog.text


async def test_a_state_in_open_time_says_once_that_its_time_is_no_date(tmp_path, caplog):
    dates = np.array(["2024-03-08T15:00:00", "2024-03-08T15:00:01"], "M8[ns]")
    for model, warnings in ((TRUTH, 0), (OPEN, 1)):
        await (pipeline := sh.Pipeline(dates, model)).run(tmp_path / "out.jsonl")
        assert "no date" not in caplog.text
        later = pipeline.state().at(pipeline.state().time + 2)
        assert later.intensity() == pytest.approx(0.05 + 0.25 * (np.exp(-1) + np.exp(-1.5)))
        assert caplog.text.count("its time is no date") == warnings
