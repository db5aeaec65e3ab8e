"""`OnlineEM` and river's features have the adaptive forecast when they ask for it."""

import pickle

import numpy as np
import polars as pl
import pytest
from streamhawkes.adapters.river import EventFeatures

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

import naive_adaptive
from support import MODELS, hawkes, typed

MODEL = hawkes(0.5, [0.5], [2.0])
TIMES = sh.simulate(MODEL, end=1500, seed=1)


def adaptive(model=MODEL, horizon=(5, 20)):
    return sh.OnlineEM(model, forecast="adaptive", horizon=horizon)


def forecasts(state, horizon=20):
    return state.expected_count(horizon), state.count_quantile(horizon, 0.9), state.p_event(horizon)


@pytest.mark.parametrize("model", [MODEL, MODELS["weibull"]], ids=["hawkes", "weibull"])
@pytest.mark.parametrize("dated", [False, True])
def test_a_learner_forecasts_as_a_run_does(model, dated):
    times = TIMES
    if dated:
        times = np.datetime64("2024-01-01", "ns") + (TIMES * 1e6).round().astype("m8[ms]")
        model = hawkes(5e-4, [0.5], [2e-3]) if model is MODEL else model
    horizon = 2e4 if dated else 20
    rows = [{"time": str(time) if dated else time} for time in times]
    run = Processor(model, learn="online", horizon=horizon, emit="expected_count,count_q90,p_event")
    records = pl.concat(made.frame for made in run.process(Decoder("feed", "row").rows(rows)))
    (learner := adaptive(model, horizon)).update_many(times)
    assert forecasts(learner, horizon) == pytest.approx(records.row(-1)[3:], rel=1e-4)


def test_one_by_one_across_a_pickle_and_after_asking_is_the_same():
    (whole := adaptive()).update_many(TIMES[:600])
    (parts := adaptive()).update_many(TIMES[:550])
    for time in TIMES[550:600]:
        forecasts(parts.at(time + 50))
        (parts := pickle.loads(pickle.dumps(parts))).update(time)
    assert forecasts(parts) == pytest.approx(forecasts(whole), rel=1e-9)
    assert parts.at(TIMES[599] + 1e5).expected_count(20) < 0.01 * parts.expected_count(20)


def test_the_types_share_the_adapted_count():
    model = typed([0.5, 0.2], [[0.3, 0.1], [0.1, 0.3]], [2.0])
    (learner := adaptive(model)).update_many(TIMES, np.where(np.arange(len(TIMES)) % 3, "a", "b"))
    by_type = learner.expected_count_by_type(5)
    assert sum(by_type.values()) == pytest.approx(learner.expected_count(5))


def test_a_horizon_that_is_not_kept_is_refused():
    with pytest.raises(sh.InputError, match="kept for 5, 20; add 7"):
        adaptive().expected_count(7)
    with pytest.raises(sh.InputError, match="both or neither"):
        sh.OnlineEM(MODEL, forecast="adaptive")


def test_rivers_count_recovers_from_a_wrong_model():
    features = EventFeatures(hawkes(5, [0.5], [2]), learn="off", horizon=10, forecast="adaptive")
    counts = []
    for number, time in enumerate(TIMES[:1000]):
        counts.append(features.transform_one({"time": time}).get("expected_count", np.nan))
        features.learn_one({"time": time})
        if number == 700:
            features = pickle.loads(pickle.dumps(features))
    came = naive_adaptive.outcomes(TIMES, TIMES[500:1000], 10)
    assert np.mean(counts[500:]) == pytest.approx(came.mean(), rel=0.2)
