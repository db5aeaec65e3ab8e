"""What every learning bank owes the processor."""

import io

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.learn import OnlineEM, OnlineLearning, WindowLearning
from streamhawkes.stream._options import learning_of
from streamhawkes.stream.keys import BankPlan

from naive_learn import FAMILIES, PERIODIC, Run, arrivals_of, cut, hurried, simulated
from support import MODELS

WINDOW = WindowLearning(size=300, every=150, delay=40)
CASES = {
    **{f"online-{name}": (model, "online") for name, model in FAMILIES.items()},
    **{f"window-{name}": (FAMILIES[name], WINDOW) for name in ("hawkes", "typed", "renewal")},
    "window-by-clock": (FAMILIES["hawkes"], WindowLearning(size=300, interval=200.0, drift=True)),
    "cold-online": (None, None),
    "cold-window": (None, WINDOW),
}
EMIT = "default,log_score,branching_ratio,horizon,wait_q90,self_excited_intensity,alert"


def feed(model, count=900):
    source = model or FAMILIES["hawkes"]
    slots = (np.random.default_rng(1).random(count) < 0.3).astype(np.int64)
    # The learnt model leads in the rush, and the given one after it.
    return arrivals_of(hurried(simulated(source, count), 0, 600, 8), source, slots)


def new_run(model, learn):
    return Run(model, learn, EMIT, horizon=1.0 if model else None, alert_rate=0.05)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_records_do_not_depend_on_batches_or_on_a_restart(case):
    model, learn = CASES[case]
    slots, arrivals = feed(model)
    whole = new_run(model, learn).take(slots, arrivals)
    assert whole["model_version"].max() > 2
    assert whole[40:].drop("alert").null_count().sum_horizontal().item() == 0
    batched = new_run(model, learn).take(slots, arrivals, [1, 7, 130])
    assert_frame_equal(batched, whole, check_exact=True)

    run, places = new_run(model, learn), np.array([0, 1])
    # Among the stops are one before a cold key has a model, and one with a refit pending.
    for first, last in [(0, 7), (7, 230), (230, 500), (500, 900)]:
        records = run.take(places[slots[first:last]], arrivals[first:last])
        assert_frame_equal(records, whole[first:last], check_exact=True)
        file = io.BytesIO()
        np.savez(file, allow_pickle=False, **run.bank.snapshot(places))
        file.seek(0)
        layers = run.layers.snapshot(places)
        run, places = new_run(model, learn), places[::-1] + 1
        run.layers.restore(places, layers)
        run.bank.restore(places, dict(np.load(file)))


@pytest.mark.parametrize("name", ["renewal", "arma"])
@pytest.mark.parametrize("sizes", [None, [500]])
def test_keys_that_are_filtered_together_have_the_records_that_they_have_alone(name, sizes):
    model, paces = FAMILIES[name], [1, 1, 8, 1, 3, 1, 1, 1]
    each = [hurried(simulated(model, 600, k), 0, 400, pace) for k, pace in enumerate(paces)]
    # The keys take turns, although each has a clock of its own.
    times = np.transpose([events["times"] for events in each]).ravel()
    slots, arrivals = arrivals_of({"times": times}, model, np.arange(len(times)) % len(paces))
    records = (run := new_run(model, "online")).take(slots, arrivals, sizes)
    for k, pace in enumerate(paces):
        alone = (lone := new_run(model, "online")).take(*arrivals_of(each[k], model))
        assert_frame_equal(records.filter(slots == k), alone, check_exact=True)
        np.testing.assert_equal(run.bank.snapshot(np.array([k])), lone.bank.snapshot(np.array([0])))
        assert pace == 1 or alone["branching_ratio"].n_unique() > 1
    assert records.filter(slots == 0)["branching_ratio"].n_unique() == 1


@pytest.mark.parametrize(
    "case", ["online-hawkes", "online-renewal", "window-hawkes", "cold-online"]
)
def test_a_dropped_slot_starts_afresh(case):
    run, (slots, arrivals) = new_run(*CASES[case]), feed(CASES[case][0], 500)
    first = run.take(slots, arrivals)
    for part in (run.bank, *run.layers):
        part.drop(np.array([0, 1]))
    assert_frame_equal(run.take(slots, arrivals), first, check_exact=True)


@pytest.mark.parametrize("name", FAMILIES)
def test_records_are_the_forecasts_of_a_fixed_state_of_the_learnt_model(name):
    model, count = FAMILIES[name], 290
    events, learner = hurried(simulated(model, count)), OnlineEM(model)
    run = Run(model, "online", EMIT, horizon=3.0)
    records = run.take(*arrivals_of(events, model))
    for first, last in [(0, 33), (33, 256), (256, count)]:
        updates = learner.update_many(**cut(events, first, last))
        intensity = records["intensity"][first:last].fill_null(np.inf)
        np.testing.assert_allclose(intensity, updates.intensity, rtol=1e-12)
        assert_forecasts(records.row(last - 1, named=True), learner)
    assert run.bank.model(0) == learner.model != model
    later = run.look([0], [0.25]).row(0, named=True)
    assert_forecasts(later, learner.at(learner.time + 0.25))
    assert later["intensity"] == pytest.approx(learner.intensity(learner.time + 0.25))
    assert run.bank.state(0).expected_wait() == learner.expected_wait()


@pytest.mark.parametrize("name", FAMILIES)
def test_when_the_given_model_leads_again_the_records_are_those_of_a_frozen_run(name):
    model = FAMILIES[name]
    feed = arrivals_of(hurried(simulated(model, 700), 0, 600, 10), model)
    runs = [Run(model, learn, "default,branching_ratio") for learn in ("online", "off")]
    learnt, frozen = (run.take(*feed).drop("model_version") for run in runs)
    assert learnt["expected_count"][599] != pytest.approx(frozen["expected_count"][599], rel=0.01)
    assert_frame_equal(learnt[-20:], frozen[-20:], rel_tol=1e-6)
    assert_frame_equal(*(run.look([0], [0.5]).drop("model_version") for run in runs), rel_tol=1e-6)
    assert runs[0].bank.model(0) == model
    waits = [run.bank.state(0).expected_wait() for run in runs]
    assert waits[0] == pytest.approx(waits[1])


@pytest.mark.parametrize("model", [FAMILIES["typed"], PERIODIC["typed periodic"]])
def test_the_intensities_by_type_are_those_of_the_model_that_scored_the_event(model):
    events = hurried(simulated(model, 2200), 0, 2000, 10)
    records = Run(model, "online", "default,branching_ratio").take(*arrivals_of(events, model))
    np.testing.assert_allclose(
        records["intensity.a"] + records["intensity.b"], records["intensity"]
    )
    assert records["branching_ratio"][1999] != pytest.approx(model.branching_ratio)
    assert records["branching_ratio"][-1] == pytest.approx(model.branching_ratio)


def assert_forecasts(record, state):
    expected = {
        "expected_wait": state.expected_wait(),
        "expected_count": state.expected_count(3.0),
        "wait_q90": state.wait_quantile(0.9),
        "self_excited_intensity": state.intensity_parts()["self_excited"],
        "branching_ratio": state.model.branching_ratio,
    }
    for kind in state.model.types:
        expected[f"p_next.{kind}"] = state.next_type_probabilities()[kind]
        expected[f"expected_count.{kind}"] = state.expected_count_by_type(3.0)[kind]
    assert {name: record[name] for name in expected} == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("learn", ["online", WINDOW])
def test_each_key_starts_from_the_given_model_and_learns_its_own(learn):
    slow = simulated(FAMILIES["hawkes"], 3000)["times"]
    times, slots = np.r_[slow, slow / 10], np.repeat([0, 1], len(slow))
    run = Run(FAMILIES["hawkes"], learn, "intensity,model_version")
    records = run.take(*arrivals_of({"times": times}, None, slots))
    assert records.row(0) == records.row(len(slow)) == (0.5, 1)
    ratio = run.bank.model(1).mean_rate / run.bank.model(0).mean_rate
    assert 6 < ratio < 16


@pytest.mark.parametrize("learn", [None, WINDOW])
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_cold_start_is_the_same_in_any_time_unit(learn, unit):
    times = simulated(FAMILIES["hawkes"], 700)["times"]
    plain, scaled = (
        Run(None, learn, horizon=None).take(*arrivals_of({"times": times * factor}, None))
        for factor in (1.0, unit)
    )
    assert plain[:9].null_count().row(0) == (9,) * plain.width
    assert plain[9:].null_count().sum_horizontal().item() == 0
    np.testing.assert_allclose(scaled["intensity"] * unit, plain["intensity"], rtol=2e-3)
    np.testing.assert_allclose(scaled["expected_count"], plain["expected_count"], rtol=2e-3)


@pytest.mark.parametrize("name", ["omori", "piecewise"])
def test_online_em_refuses_by_name_what_it_cannot_learn(name):
    for attempt in (OnlineEM, lambda model: Run(model, "online")):
        with pytest.raises(sh.ModelError, match=f'{name}.*`learn="window"`'):
            attempt(MODELS[name])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Run(None, "off"), "no model and learning is off"),
        (lambda: Run(None, "sometimes"), "choose from off, online, window"),
        (lambda: Run(None, None, alert_rate=1.5), "alert_rate is 1.5"),
        (lambda: OnlineLearning(half_life=0), "half_life is 0"),
        (lambda: OnlineLearning(half_life=float("nan")), "half_life is nan"),
        (lambda: WindowLearning(size=5), "size is 5"),
        (lambda: WindowLearning(every=0), "every is 0"),
        (lambda: WindowLearning(interval=-1), "interval is -1"),
        (lambda: WindowLearning(size=100, delay=101), "delay is 101"),
        (lambda: WindowLearning(method="guess"), "unknown method"),
    ],
)
def test_bad_settings_are_refused(attempt, message):
    with pytest.raises(sh.InputError, match=message):
        attempt()


def settings_of(learn, has_model):
    learning = learning_of(learn, has_model=has_model)
    return BankPlan([MODELS["hawkes"]] * has_model, (), learning).settings()


def test_a_checkpoint_holds_the_settings_that_decide_the_records():
    assert settings_of(None, True) == {"learn": "off"}
    assert settings_of(None, False) == settings_of(OnlineLearning(half_life=2000), False)
    assert settings_of("window", True) == settings_of(WindowLearning(workers=3), True)
    assert settings_of("window", True) != settings_of(WindowLearning(delay=3), True)
