"""The monitor expects what covariates imply, also of a key that they have silenced."""

import numpy as np
import polars as pl
import pytest
from covariates.cases import one_feed

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

DAY = 86_400.0
DAYS = np.arange(24) * DAY + 1.7e9
RAIN = {"time": DAYS, "rain": np.isin(np.arange(24), [17, 20]).astype(float)}


def model_of(effect):
    effects = () if effect is None else (sh.Effect(column="rain", coefficient=effect),)
    return sh.Model(immigration=sh.Poisson(rate=0.01), effects=effects)


def events_of(effect, seed=1):
    return sh.simulate(model_of(effect), DAYS[-1], start=DAYS[0], seed=seed, covariates=RAIN)


def watcher(effect, **options):
    return Processor(model_of(effect), false_alarms="1/300d", emit="seq", **options)


def incidents_in(outcomes):
    frames = [records.incidents for records in outcomes if records.incidents is not None]
    return pl.concat(frames).to_dicts() if frames else []


def incidents(processor, feed, **reading):
    return incidents_in(processor.process(Decoder("", "row", **reading).rows(feed)))


def fleet_feed(effect, keys=6):
    each = [pl.DataFrame({"time": events_of(effect, k), "key": f"k{k}"}) for k in range(keys)]
    return pl.concat(each).sort("time")


@pytest.mark.parametrize("effect", [-2, -12], ids=["fewer", "none"])
@pytest.mark.parametrize("ticks", [{}, {"every": 7000}], ids=["events", "ticks"])
def test_a_rainy_day_is_no_incident(effect, ticks):
    times = events_of(effect)
    assert len(incidents(watcher(None, **ticks), times)) >= 2
    assert incidents(watcher(effect, covariates=RAIN, **ticks), times) == []


def test_an_effect_that_does_not_come_true_is_not_held_against_the_key():
    dry = sh.simulate(model_of(None), DAYS[-1], start=DAYS[0], seed=1)
    assert incidents(watcher(-2, covariates=RAIN), dry) == []
    assert incidents(watcher(2, covariates=RAIN), dry) == []


def test_a_row_of_the_feed_can_tell_of_the_rain():
    feed, reading = one_feed(events_of(-12), pl.DataFrame(RAIN)), {"where": {"kind": "trade"}}
    assert incidents(watcher(-12), feed, covariate=["rain"], **reading) == []


def test_a_rainy_day_is_no_incident_of_the_fleet():
    feed = fleet_feed(-12)
    assert None in {line["key"] for line in incidents(watcher(None), feed, key="key")}
    found = incidents(watcher(-12, covariates=RAIN), feed, key="key")
    assert [line for line in found if DAYS[17] <= line["time"] <= DAYS[21]] == []


def test_a_key_that_stays_silent_after_the_rain_is_an_incident_soon_after_it():
    times = events_of(-12)
    times = times[(times < DAYS[17]) | (times > DAYS[19])]
    first = incidents(watcher(-12, covariates=RAIN), times)[0]
    assert first["kind"] == "silence"
    assert DAYS[18] < first["time"] < DAYS[18] + 3600


def test_a_live_feed_that_is_silent_learns_of_the_rain_and_of_its_end():
    times, processor = events_of(-12), watcher(-12, covariates=RAIN, live=True)
    times = times[times < DAYS[17]]
    assert incidents(processor, times) == []
    assert incidents_in(processor.advance(DAYS[18] - times[-1])) == []
    (line,) = incidents_in(processor.advance(DAYS[18] - times[-1] + 7200))
    assert (line["kind"], line["status"]) == ("silence", "open")


def test_incidents_depend_neither_on_the_batches_nor_on_restarts():
    rain = pl.DataFrame({"time": np.arange(DAYS[0], DAYS[-1], 190.0)})
    rain = rain.with_columns(rain=(pl.col("time") / 9000).sin())
    feed = fleet_feed(-2, keys=4).with_columns(kind=pl.lit("trade"), rain=None)
    quotes = rain.with_columns(key=pl.lit("k1"), kind=pl.lit("quote"))
    feed = pl.concat([feed, quotes], how="diagonal_relaxed").sort("time")
    feed = feed.filter(pl.col("time") > DAYS[12])
    decoder = Decoder("", "row", key="key", where={"kind": "trade"}, covariate=["rain"])
    batch = decoder.rows(feed)
    whole, processor, parts = incidents_in(watcher(-0.2).process(batch)), watcher(-0.2), []
    cuts = np.sort(np.random.default_rng(0).integers(1, len(batch), 25))
    for rows in np.split(np.arange(len(batch)), np.r_[1, cuts]):
        parts += incidents_in(processor.process(batch.take(rows)))
        saved, processor = processor.save({}, {}), watcher(-0.2)
        processor.restore(saved, {}, "the state", "")
    assert len(whole) > 4
    assert parts == whole
