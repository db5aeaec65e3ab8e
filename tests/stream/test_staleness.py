"""The measure of how far a feed has moved from its model."""

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

import naive
from support import MODELS, first_events, hawkes, real_data, typed

MODEL = hawkes(1.0, [0.5], [2.0])


def records(model, frame, emit="staleness", **options):
    labels = {name: name for name in ("key", "type") if name in frame.columns}
    batch = Decoder("", "row", **labels).rows(frame)
    return pl.concat(made.frame for made in Processor(model, emit=emit, **options).process(batch))


def staleness(truth, model=MODEL, count=20_000):
    """After the first 2,000 events, by which it has settled."""
    times = first_events(truth, count, seed=1)
    return records(model, pl.DataFrame({"time": times}))["staleness"][2000:]


def test_it_is_the_divergence_of_the_residuals_table_for_each_key():
    times = first_events(hawkes(3.0, [0.5], [2.0]), 1400, seed=0)
    frame = pl.DataFrame({"time": times, "key": list("ab") * 700})
    made = records(MODEL, frame, "residual,staleness").filter(key="b")
    assert made["staleness"][:300].null_count() == 300
    for last in (300, 500, 699):
        expected = naive.staleness(made["residual"][1 : last + 1].to_numpy(), half_life=500)
        assert made["staleness"][last] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["poisson", "hawkes", "periodic"])
def test_a_true_model_is_not_stale(name):
    """Chance adds a chi-square of 21 degrees over 2,885, whose deviation is 0.0022."""
    assert staleness(MODELS[name], MODELS[name]).max() < 0.02


def test_a_true_model_with_types_is_not_stale():
    model = typed([0.5, 0.2], [[0.3, 0.2], [0.1, 0.4]], [[2, 2], [2, 2]])
    events = sh.simulate(model, end=5000, seed=0)
    frame = pl.DataFrame({"time": events.times, "type": events.types})
    assert records(model, frame)["staleness"][2000:].max() < 0.02


@pytest.mark.parametrize(
    ("truth", "least"),
    [
        (hawkes(3.0, [0.5], [2.0]), 0.05),
        (hawkes(1 / 3, [0.5], [2.0]), 0.05),
        (hawkes(1.0, [0.5], [20.0]), 0.05),
        (sh.Model(immigration=sh.Poisson(rate=2.0)), 0.02),
        (hawkes(0.2, [0.9], [2.0]), 0.02),
    ],
    ids=["more traffic", "less traffic", "tighter clusters", "no clusters", "larger clusters"],
)
def test_it_rises_whichever_way_the_feed_changes(truth, least):
    assert staleness(truth).median() > least


def test_a_tick_has_that_of_the_last_event_and_a_new_model_starts_afresh():
    frame = pl.DataFrame({"time": first_events(hawkes(3.0, [0.5], [2.0]), 600, seed=0)})
    of_events, of_ticks = records(MODEL, frame), records(MODEL, frame, every=5.0)
    assert of_ticks["staleness"][-1] == of_events["staleness"][of_ticks["seq"][-1] - 1] > 0
    processor, decoder = Processor(MODEL, emit="staleness"), Decoder("", "row")
    list(processor.process(decoder.rows(frame[:-1])))
    processor.deploy(hawkes(3.0, [0.5], [2.0]))
    assert next(processor.process(decoder.rows(frame[-1:]))).frame["staleness"][0] is None


@pytest.mark.slow
def test_in_june_a_bike_stations_winter_model_is_staler_than_that_of_may():
    trips = pl.read_csv(real_data("bike_trips.csv"), try_parse_dates=True)
    found = []
    for station in trips["station"].value_counts(sort=True)["station"][:10]:
        times = trips.filter(station=station)["time"].unique().sort()
        seconds, months = times.dt.epoch("s").to_numpy().astype(float), times.dt.month().to_numpy()
        for past in (seconds[months <= 2], seconds[months == 5]):
            options = {"rate": "periodic", "period": 86_400, "bins": 12}
            model = sh.fit(past, order=1, start=past[0], end=past[-1], **options).model
            found += [records(model, pl.DataFrame({"time": seconds[months == 6]}))["staleness"][-1]]
    winter, may = np.reshape(found, (10, 2)).T
    assert (winter > may).all()
    assert np.median(winter) > 0.05 > np.median(may)
