"""A Python object means the same events to `fit`, `track`, a check, a pipeline and the reader."""

from collections import namedtuple
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamhawkes as sh
from streamhawkes.model import in_seconds
from streamhawkes.stream.warming._precompile import _samples

from feeds import records_of

MODEL = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=sh.ExpSum(weights=[0.5], decays=[2.0]))
MS = 1_715_680_800_000 + np.cumsum(np.random.default_rng(1).gamma(0.5, 2000, 80).astype(int) + 1)
SECONDS = (MS - MS[0]) / 1e3
WHEN = pd.to_datetime(MS, unit="ms", utc=True).tz_convert("Asia/Tokyo")
RISING = np.arange(80.0)  # Values that would pass for times.
FRAME = pd.DataFrame({"time": WHEN, "price": RISING})
Tick, Trade = namedtuple("Tick", "time price"), make_dataclass("Trade", ["price", "time"])

OBJECTS = {
    "datetime64": MS.astype("M8[ms]"),
    "timedelta64": (MS - MS[0]).astype("m8[ms]"),
    "timedelta64 in ns": (MS - MS[0]).astype("m8[ms]").astype("m8[ns]"),
    "list of timedelta64": list((MS - MS[0]).astype("m8[ms]")),
    "timedeltas": (MS - MS[0] + 10**9).astype("m8[ms]").tolist(),
    "pandas timedeltas": pd.Series(WHEN - WHEN[0]),
    "polars durations": pl.Series((MS - MS[0]).astype("m8[ms]")),
    "an index": WHEN,
    "a series": pd.Series(WHEN),
    "a series indexed by time": pd.Series(RISING, index=WHEN),
    "a frame": FRAME,
    "a frame indexed by time": pd.DataFrame({"v": RISING}, index=WHEN),
    "a frame with two levels": FRAME.assign(id="a").set_index(["id", "time"]),
    "a frame with time in both": FRAME.set_index("time", drop=False),
    "a lazy frame": pl.LazyFrame({"time": MS, "v": RISING}),
    "an Arrow table": pa.table({"time": MS, "v": RISING}),
    "an Arrow batch": pa.record_batch({"time": MS, "v": RISING}),
    "an Arrow array": pa.array(MS, pa.timestamp("ms", "Asia/Tokyo")),
    "a structured array": np.rec.fromarrays([MS.astype("M8[ms]"), RISING], names="time,v"),
    "dicts": FRAME.to_dict("records"),
    "named tuples": [Tick(time, 7.0) for time in WHEN],
    "itertuples": list(FRAME.itertuples()),
    "dataclasses": [Trade(7.0, time) for time in WHEN],
}


@pytest.mark.parametrize("name", OBJECTS)
async def test_every_entry_point_sees_the_same_events(name):
    data, expected = OBJECTS[name], sh.track(MODEL).update_many(SECONDS).residual[1:]
    times = sh.read_events(data).times
    assert times - times[0] == pytest.approx(SECONDS)
    assert sh.track(MODEL).update_many(data).residual[1:] == pytest.approx(expected)
    assert sh.goodness_of_fit(MODEL, data).residuals == pytest.approx(expected)
    assert sh.log_likelihood(MODEL, data) == pytest.approx(sh.log_likelihood(MODEL, SECONDS))
    assert [record["residual"] for record in await records_of(data, MODEL)][1:] == pytest.approx(
        expected
    )
    fitted = sh.fit(data, order=0).model
    assert (fitted.mean_rate, fitted.clock.unit) == (pytest.approx(79 / SECONDS[-1]), "s")


@pytest.mark.parametrize("feed", [FRAME.itertuples, lambda: iter([FRAME[:30], FRAME[30:]])])
async def test_a_live_feed_may_give_named_tuples_or_frames(feed):
    assert len(await records_of(feed(), MODEL)) == 80


NAIVE = WHEN.tz_localize(None)
SERIES = {
    "pandas": (pd.Series(NAIVE), pd.Series(WHEN)),
    "an index": (NAIVE, WHEN),
    "indexed by time": (pd.Series(RISING, index=NAIVE), pd.Series(RISING, index=WHEN)),
    "polars": (pl.Series(NAIVE.to_numpy()), pl.Series(WHEN)),
    "Arrow": (pa.array(NAIVE), pa.array(WHEN)),
    "several": ([pd.Series(NAIVE)], [pd.Series(WHEN)]),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_series_without_a_zone_is_not_taken_for_utc_in_silence(name, caplog):
    (naive, zoned), hours = SERIES[name], {"hours": "00:00-24:00", "time_zone": "Asia/Tokyo"}
    model = sh.fit(zoned, order=0, **hours).model
    sh.log_likelihood(model, NAIVE.to_numpy())
    sh.log_likelihood(MODEL, naive)
    assert "no zone" not in caplog.text
    sh.fit(naive, order=0, **hours)
    sh.log_likelihood(model, naive)
    sh.goodness_of_fit(model, naive)
    assert caplog.text.count("as UTC here, but as local time in Asia/Tokyo") == 3


def test_a_pipeline_that_is_given_a_zone_warns_of_dates_that_a_fit_takes_as_utc(caplog):
    for plain in (SECONDS, list(WHEN), pd.Series(NAIVE)):
        sh.Pipeline(plain, MODEL, time_zone="Asia/Tokyo")
    assert "no zone" not in caplog.text
    for naive in (NAIVE.to_numpy(), list(NAIVE), [NAIVE.to_numpy()]):
        sh.Pipeline(naive, MODEL, time_zone="Asia/Tokyo")
    assert caplog.text.count("in Asia/Tokyo here, but as UTC by a fit") == 3


def test_a_fit_takes_the_names_of_a_frames_columns():
    frame = FRAME.assign(sent=WHEN[::-1], side=["buy", "sell"] * 40, id=["a"] * 40 + ["b"] * 40)
    assert sh.fit(frame, time="time", types="side", order=0).model.types == ("buy", "sell")
    assert sh.fit(frame, time="time", type="side", order=0).model.types == ("buy", "sell")
    with pytest.raises(sh.InputError, match="`type` names a column"):
        sh.fit(frame, time="time", type=["buy", "sell"])
    assert list(sh.fit(frame, key="id", per_key=True, order=0).models) == ["a", "b"]
    assert sh.fit([frame[:40], frame[40:]], order=0).events == 80
    assert sh.read_events(frame.set_index("time"), time="time").times == pytest.approx(SECONDS)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ([[[SECONDS[::2], SECONDS[1:9:2]]] * 2], {}, "`types`"),
        ([SECONDS, np.arange(80) % 2], {}, "`types`"),
        ([SECONDS], {"time": "time"}, "names a column"),
        ([FRAME], {"marks": RISING}, "names of its columns"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_the_keyword_to_use(arguments, keywords, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(*arguments, **keywords)


@pytest.mark.parametrize(("unit", "scale"), [("ms", 1), ("us", 1000)])
async def test_a_model_of_bare_epochs_keeps_its_numbers_and_is_right_on_dates(
    unit, scale, tmp_path
):
    epochs = MS * scale
    sh.fit(epochs, fixed={"weights": 0.5}).model.save(tmp_path / "model.json")
    model = sh.load(tmp_path / "model.json")
    assert model.clock.unit == unit
    assert model.kernel == sh.fit(epochs - epochs[0], fixed={"weights": 0.5}).model.kernel
    expected = pytest.approx(sh.track(model).update_many(epochs).residual[1:], rel=1e-6)
    assert sh.track(model).update_many(WHEN).residual[1:] == expected
    assert sh.track(model, start=WHEN[0]).update_many(WHEN).residual[1:] == expected
    assert sh.goodness_of_fit(model, FRAME).residuals == expected
    for feed, options in ((epochs, {}), (FRAME, {}), (epochs, {"time_format": "number"})):
        records = await records_of(feed, model, **options)
        assert [record["residual"] for record in records[1:]] == expected


def test_a_model_in_seconds_warns_of_bare_epochs_in_another_unit(caplog):
    model = sh.fit(WHEN, order=0).model
    sh.track(model).update_many(MS / 1e3)
    assert "look like" not in caplog.text
    sh.track(model).update_many(MS)
    sh.log_likelihood(model, MS)
    assert caplog.text.count("look like epoch milliseconds") == 2


@pytest.mark.slow
def test_any_model_in_seconds_gives_the_residuals_that_it_gave_in_milliseconds():
    times, rng = np.cumsum(np.random.default_rng(2).exponential(0.5, 40)), np.random.default_rng(3)
    rates = sh.SmoothRate(start=2, end=9, bandwidth=1, rates=[1, 3])
    tapered = sh.TaperedOmori(weight=0.5, exponent=1.2, offset=0.1, taper=5)
    lone = [model for model in _samples() if not model.effects]  # The next test has the others.
    for model in (*lone, sh.Model(immigration=sh.Poisson(rate=rates), kernel=tapered)):
        if correction := model.correction:
            weights = rng.normal(0, 0.05, np.shape(correction.weights)).tolist()
            model = model.with_correction(sh.Correction(**{**dict(correction), "weights": weights}))
        labels = {"types": ["a", "b"] * 20} if model.types else {}
        labels |= {"marks": [1.0, 2.0] * 20} if model.impact else {}
        converted = in_seconds(model.model_copy(update={"clock": sh.Clock(unit="ms")}))
        assert converted.clock.unit == "s"
        found = sh.track(converted, 0).update_many(times / 1e3, **labels).residual
        assert found == pytest.approx(
            sh.track(model, 0).update_many(times, **labels).residual, rel=1e-4
        )


def test_an_effect_in_seconds_fades_as_it_did_in_milliseconds():
    effect = sh.Effect(column="news", coefficient=2, half_life=3)
    model = sh.Model(immigration=sh.Poisson(rate=1), effects=[effect], clock=sh.Clock(unit="ms"))
    (converted,) = in_seconds(model).effects
    assert (converted.coefficient, converted.half_life) == pytest.approx((2, 0.003))
