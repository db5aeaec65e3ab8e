"""The estimators for river."""

import pickle
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from river import checks, compose, evaluate, linear_model, metrics, preprocessing
from streamhawkes.adapters.river import CountForecaster, EventAnomaly, EventFeatures

import streamhawkes as sh
from streamhawkes import counts
from streamhawkes.learn import WindowLearning

from naive_learn import FAMILIES, Run, arrivals_of, simulated
from support import assert_mean

MODEL = FAMILIES["hawkes"]


def samples(model, count):
    events = simulated(model, count)
    names = [name.removesuffix("s") for name in events]
    return [dict(zip(names, row, strict=True)) for row in zip(*events.values(), strict=True)]


def labelled(count):
    """Simulated events, with a few injected bursts as the anomalies."""
    times = simulated(MODEL, count)["times"]
    extra = (times[100::100, None] + 1e-6 * np.arange(1, 9)).ravel()
    return [({"time": t, "other": 1.0}, int(t in extra)) for t in np.sort(np.r_[times, extra])]


@pytest.mark.parametrize(
    "estimator",
    [EventAnomaly(), EventAnomaly(MODEL, learn="off"), EventFeatures(), CountForecaster()],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_rivers_own_checks_pass(estimator, monkeypatch):
    if not isinstance(estimator, CountForecaster):
        # river's data sets have no times, and some would be downloaded.
        monkeypatch.setattr(checks, "_yield_datasets", lambda model, scale=1: [labelled(300)])
    checks.check_estimator(estimator)


@pytest.mark.parametrize("name", ["hawkes", "typed", "marked", "renewal", "arma"])
def test_features_are_a_states_forecasts_from_just_before_the_event(name):
    model = FAMILIES[name]
    features, state = EventFeatures(model, learn="off", horizon=2.0), sh.track(model)
    for number, x in enumerate(samples(model, 30)):
        before = features.transform_one(x)
        features.learn_one(x)
        assert features.transform_one(x) == before
        if number:
            now = state.at(x["time"])
            expected = now.intensity(), now.expected_wait(), now.expected_count(2.0)
            assert list(before.values()) == pytest.approx([*expected, state.compensator(x["time"])])
        state.update(**x)


def test_a_pipeline_learns_from_the_features_that_it_predicted_with():
    seen = []
    spy = compose.FuncTransformer(lambda x: seen.append(x) or x)
    regression = preprocessing.StandardScaler() | linear_model.LinearRegression()
    pipeline = EventFeatures() | spy | regression
    for x in samples(MODEL, 100):
        pipeline.predict_one(x)
        pipeline.learn_one(x, 1.0)
    assert seen[::2] == seen[1::2]
    assert (seen[0], len(seen[-1])) == ({}, 4)


def under_delay(features, events, delay):
    """For each event, the features that it was predicted with and those that it was learnt with."""
    seen = {}

    def spy(x):
        seen.setdefault(x.pop("number"), []).append(x)
        return {}

    pipeline = features + compose.Select("number") | spy | linear_model.LinearRegression()
    dataset = [(x | {"number": k}, 1.0) for k, x in enumerate(events)]
    evaluate.progressive_val_score(dataset, pipeline, metrics.MAE(), delay=delay)
    return list(seen.values())


@pytest.mark.parametrize("delay", [1, 5, 40])
@pytest.mark.parametrize("early", [False, True])
def test_a_delayed_label_is_learnt_with_the_features_of_its_prediction(delay, early):
    events = [{"time": round(x["time"], 1)} for x in samples(MODEL, 150)]
    assert len({x["time"] for x in events}) < 140
    with compose.learn_during_predict() if early else nullcontext():
        seen = under_delay(EventFeatures(MODEL, max_delay=40), events, delay)
    assert [predicted for predicted, _ in seen] == [learnt for _, learnt in seen]
    assert len(seen[-1][0]) == 4
    assert (seen == under_delay(EventFeatures(MODEL), events, 1)) == (early or delay == 1)


def test_the_features_that_wait_for_labels_are_bounded(caplog):
    features, events, sizes = EventFeatures(MODEL, max_delay=10), samples(MODEL, 300), []
    for x in events:
        features.transform_one(x)
        sizes.append(len(pickle.dumps(features)))
    assert sizes[-1] == sizes[20]
    features.learn_one(events[0])
    assert "raise `max_delay`" in caplog.text


def test_a_time_that_is_asked_about_again_gets_the_events_since():
    features = EventFeatures(MODEL, learn="off")
    features.learn_one({"time": 1.0})
    answers = [features.transform_one({"time": 3.0})["intensity"]]
    for time, asked in ((2.0, False), (2.5, True)):
        if asked:
            features.transform_one({"time": time})
        features.learn_one({"time": time})
        answers.append(features.transform_one({"time": 3.0})["intensity"])
    assert answers[0] < answers[1] < answers[2]


@pytest.mark.parametrize("name", [None, "hawkes", "renewal", "arma"])
@pytest.mark.parametrize(("place", "wrong"), [(0, 1e18), (1, 1e300), (20, 2e9), (20, 1e18), (0, 0)])
@pytest.mark.slow
def test_one_absurd_time_changes_no_later_answer(name, place, wrong, caplog):
    events = [{"time": 1.7e9 + x["time"]} for x in samples(MODEL, 40)]
    answers = []
    for feed in (events, [*events[:place], {"time": wrong}, *events[place:]]):
        features, detector, found = (
            EventFeatures(FAMILIES.get(name)),
            EventAnomaly(FAMILIES.get(name)),
            [],
        )
        for x in feed:
            found.append((features.transform_one(x), detector.score_one(x)))
            assert max(found[-1][0].values(), default=0) < 1e6
            features.learn_one(x)
            detector.learn_one(x)
            features = pickle.loads(pickle.dumps(features))
        answers.append(found[-20:])
    assert answers[0] == answers[1]
    assert caplog.text.count("dropping the event") == 2


def test_an_absurd_date_is_dropped_too():
    detector = EventAnomaly()
    for year, second in ((2024, 0), (2024, 1), (9999, 2), (2024, 3), (2024, 4)):
        detector.learn_one({"time": datetime(year, 1, 1, 0, 0, second)})
    with pytest.raises(sh.InputError, match="earlier than the last event, at 2024"):
        detector.learn_one({"time": datetime(1970, 1, 1)})


@pytest.mark.parametrize("learn", ["online", WindowLearning(size=100, every=50)])
def test_a_pickled_estimator_goes_on_as_the_original_and_a_clone_starts_afresh(learn):
    detector, events = EventAnomaly(MODEL, learn=learn), samples(MODEL, 200)
    for x in events[:105]:
        detector.learn_one(x)
    twin = pickle.loads(pickle.dumps(detector))
    assert detector.clone().learnt_model == MODEL != twin.learnt_model
    for x in events[105:]:
        assert twin.score_one(x) == detector.score_one(x)
        twin.learn_one(x)
        detector.learn_one(x)


def test_high_scores_are_the_pipelines_alerts():
    detector, flagged = EventAnomaly(MODEL), []
    for x in samples(MODEL, 1500):
        flagged.append(detector.score_one(x) > 0.95)
        detector.learn_one(x)
    records = Run(MODEL, "online", alert_rate=0.05).take(*arrivals_of(simulated(MODEL, 1500), None))
    assert flagged == records["alert"].is_not_null().to_list()
    assert any(flagged)


def test_datetimes_are_seconds_and_ties_are_one_event():
    dated, plain = EventFeatures(MODEL), EventFeatures(MODEL)
    for second in (0.0, 0.5, 2.25):
        plain.learn_one({"time": second})
        for _ in range(2):
            dated.learn_one({"time": datetime(2024, 1, 1, tzinfo=UTC) + timedelta(seconds=second)})
    later = dated.transform_one({"time": datetime(2024, 1, 1, 0, 0, 3)})
    assert later == plain.transform_one({"time": 3})


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"when": 2.0, "type": "a"}, "no feature 'time'"),
        ({"time": 0.5, "type": "a"}, "earlier than the last"),
        ({"time": "noon", "type": "a"}, "give a finite number"),
        ({"time": 2.0, "type": "z"}, "unknown type 'z'"),
    ],
)
def test_a_bad_sample_is_refused_and_changes_nothing(sample, message):
    features = EventFeatures(FAMILIES["typed"])
    features.learn_one({"time": 1.0, "type": "a"})
    before = pickle.dumps(features)
    with pytest.raises(sh.InputError, match=message):
        features.learn_one(sample)
    assert pickle.dumps(features) == before


@pytest.mark.slow
def test_the_count_forecaster_is_unbiased_and_beats_the_mean():
    series = counts.simulate(counts.INARMA(rate=1.0, ar=[0.7]), 1500, seed=1)
    forecaster, misses = CountForecaster(every=200), []
    for count in series:
        misses.append(count - forecaster.forecast(2)[0])
        forecaster.learn_one(count)
    assert_mean(misses[500:], 0.0)
    # The best forecast leaves 1 - 0.7^2 of the variance.
    assert np.var(misses[500:]) < 0.6 * np.var(series[500:])
    with pytest.raises(sh.InputError, match="whole number"):
        forecaster.learn_one(1.5)


def test_a_time_as_text_is_told_to_become_a_datetime():
    with pytest.raises(sh.InputError, match=r"datetime\.fromisoformat"):
        EventFeatures(MODEL).learn_one({"time": "2024-01-02T09:30:00"})
