"""Fitting and learning types together with marks and with rates that vary."""

import pickle

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.cli._app import app

import naive
from support import assert_recovers, book, typed

CYCLES = [0.2, 1.2, 0.3, 0.5], [0.6, 0.1, 0.3, 0.2]
TRUTH = book([sh.PeriodicRate(period=700, rates=steps) for steps in CYCLES], decays=[3])
EVENTS = sh.simulate(TRUTH, 7000, seed=1)
PERIODIC = {"rate": "periodic", "period": 700, "bins": 4}
WEIGHTS = [0.3, 0.25, 0.4, 0.15]


@pytest.mark.parametrize("decays", ["shared", "pair"])
@pytest.mark.slow
def test_periodic_rates_and_an_impact_are_recovered(decays):
    result = sh.fit(EVENTS, **PERIODIC, decays=decays)
    true = {"rates": np.ravel(CYCLES), "weights": WEIGHTS, "impact": 0.7}
    assert_recovers(result, **true, decays=[3] * (4 if decays == "pair" else 1))
    assert result.converged
    assert result.log_likelihood == pytest.approx(sh.log_likelihood(result.model, EVENTS))
    assert sh.goodness_of_fit(result.model, EVENTS).ks_p_value > 0.01


def test_the_optimum_and_its_errors_are_those_of_the_filters_likelihood():
    events = EVENTS[:2000]
    result = sh.fit(events, rate="piecewise", bins=2)
    found, edges = result.model, result.model.immigration.rates[0].edges
    names = [name for name in result.parameters if name != "branching_ratio"]
    names.sort(key=lambda name: "rwdi".index(name[0]))

    def likelihood(x):
        rates = [sh.PiecewiseRate(edges=edges, rates=steps) for steps in (x[:2], x[2:4])]
        impact = found.impact.model_copy(update={"coefficient": x[9]})
        model = typed(rates, x[4:8].reshape(2, 2), x[8:9]).model_copy(update={"impact": impact})
        return sh.log_likelihood(model, events)

    point = np.array([result.parameters[name] for name in names])
    slopes = naive.slope(likelihood, point)
    covariance = np.linalg.inv(
        -naive.slope(lambda x: naive.slope(likelihood, x, 1e-4), point, 1e-4)
    )
    assert slopes @ covariance @ slopes < 1e-4
    # The weights' errors also hold that of the marks' mean impact.
    sizes = found.impact(events.marks)
    added = (point * sizes.std() * [name[0] == "w" for name in names]) ** 2 / len(sizes)
    errors = [result.standard_errors[name] for name in names]
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal() + added), 0.01)


@pytest.mark.slow
def test_smoothed_rates_follow_each_type_and_keep_the_ratio():
    x = np.linspace(0, 1, 200)
    shapes = 0.6 + 0.5 * np.sin(7 * x), 0.1 + 1.2 * x**2
    truth = book([sh.PiecewiseRate(edges=np.arange(201) * 25, rates=s) for s in shapes], decays=[3])
    events = sh.simulate(truth, 5000, seed=1)
    result = sh.fit(events, rate="smooth")
    assert_recovers(
        result, weights=WEIGHTS, decays=3, impact=0.7, branching_ratio=truth.branching_ratio
    )
    for rate, shape in zip(result.model.immigration.rates, shapes, strict=True):
        assert np.abs(rate(12.5 + np.arange(200) * 25) - shape).mean() < 0.07
    assert result.log_likelihood == pytest.approx(sh.log_likelihood(result.model, events))
    assert result.aic < sh.fit(events).aic - 100


def test_em_reaches_the_same_optimum_and_never_falls():
    events = EVENTS[:3000]
    direct, em = (sh.fit(events, **PERIODIC, method=method) for method in ("mle", "em"))
    assert em.log_likelihood == pytest.approx(direct.log_likelihood, abs=0.01)
    assert (np.diff(em.trace) >= -1e-9).all()


def test_what_is_fixed_is_held_and_an_unseen_step_takes_the_types_mean():
    events = EVENTS[EVENTS.times < 520]
    result = sh.fit(events, **PERIODIC, fixed={"impact": 1, "rates[a]": [0.25]})
    a, b = (rate.rates for rate in result.model.immigration.rates)
    assert (a[0], result.model.impact.coefficient) == pytest.approx((0.25, 1))
    assert result.standard_errors["rates[a][0]"] == result.standard_errors["impact"] == 0
    assert b[3] == pytest.approx(np.mean(b[:3]), 0.03)


def test_a_step_with_no_event_of_a_type_leaves_the_rest_determined():
    truth = book([sh.PeriodicRate(period=700, rates=steps) for steps in ([1, 0], [0.5, 0])], 0, [3])
    result = sh.fit(sh.simulate(truth, 3000, seed=1), **PERIODIC)
    assert result.converged
    assert_recovers(result, weights=WEIGHTS, decays=3)
    assert 0 < result.parameters["rates[a][3]"] < 1e-9


def test_marks_that_differ_by_type_are_warned_of():
    events = sh.simulate(book([0.4, 0.2], decays=[3]), 3000, seed=1)
    assert not sh.fit(events).warnings
    marks = events.marks * np.where(events.codes, 3, 1)
    result = sh.fit(events.times, types=events.types, marks=marks, fixed={"impact": 0.7})
    assert any("marks differ by type" in warning for warning in result.warnings)


@pytest.mark.slow
def test_auto_finds_the_cycle_of_typed_events():
    result = sh.fit(EVENTS, "auto", budget=1e3)
    rate = result.model.immigration.rates[0]
    assert rate.period == pytest.approx(700, 0.01)
    assert result.model.correction is None
    assert result.model.branching_ratio == pytest.approx(TRUTH.branching_ratio, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "rounded", "tick": 1e-9}, "`types` cannot go with `marks`"),
        ({"order": 0}, "marks act through the kernel"),
        ({"rate": "piecewise", "bins": 701}, "limit with types"),
        ({"rate": "smooth", "fixed": {"rates[a]": [1]}}, "cannot fix"),
    ],
)
def test_what_they_cannot_take_is_refused(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(EVENTS, **options)


def poor_start():
    flat = [sh.PeriodicRate(period=700, rates=[0.8] * 4)] * 2
    return typed(flat, np.full((2, 2), 0.1), [3]).model_copy(update={"impact": TRUTH.impact})


def test_online_em_learns_the_rates_and_the_weights_and_holds_the_rest():
    learner = sh.OnlineEM(poor_start(), half_life=5000)
    events = sh.simulate(TRUTH, 30_000, seed=2)
    scores = learner.update_many(events).log_score[-20_000:]
    assert scores.mean() > sh.track(TRUTH).update_many(events).log_score[-20_000:].mean() - 0.005
    np.testing.assert_allclose(
        [r.rates for r in learner.model.immigration.rates], CYCLES, atol=0.08
    )
    np.testing.assert_allclose(learner.model.kernel.branching_matrix.ravel(), WEIGHTS, atol=0.05)
    assert learner.model.impact == TRUTH.impact


@pytest.mark.parametrize("model", [poor_start(), book([0.4, 0.2])], ids=["periodic", "constant"])
def test_online_em_does_not_depend_on_batches_or_restarts(model):
    events, whole, learner = EVENTS[:1500], sh.OnlineEM(model), sh.OnlineEM(model)
    expected, found = whole.update_many(events).log_score, []
    for rows in np.split(np.arange(1500), [1, 300, 511, 512, 513, 1100]):
        found += learner.update_many(events[rows]).log_score.tolist()
        learner = pickle.loads(pickle.dumps(learner))
    assert found == expected.tolist()
    assert learner.model == whole.model != model
    assert learner.model.impact == model.impact


def test_a_type_with_three_events_leaves_the_branching_ratio_determined():
    types = np.array(EVENTS.types, object)
    types[[100, 2000, 5000]] = "rare"
    result = sh.fit(EVENTS.times, types=types, marks=EVENTS.marks, **PERIODIC)
    assert_recovers(result, branching_ratio=TRUTH.branching_ratio)


@pytest.mark.slow
@pytest.mark.parametrize("learn", ["online", "window"])
def test_each_key_of_a_pipeline_learns_as_it_would_alone(learn, tmp_path):
    def run(keys):
        frames = [
            pl.DataFrame({"time": e.times, "type": e.types, "mark": e.marks, "key": str(key)})
            for key in keys
            for e in [sh.simulate(TRUTH, 2000, seed=key)]
        ]
        pl.concat(frames).sort("time").write_csv(tmp_path / "e.csv")
        poor_start().save(tmp_path / "m.json")
        flags = "--type", "type", "--mark", "mark", "--key", "key", "--learn", learn
        files = tmp_path / "e.csv", "--model", tmp_path / "m.json", "--to", tmp_path / "out.csv"
        fields = "--emit", "default,log_score"
        app([*map(str, ("run", *files, *flags, *fields))], standalone_mode=False)
        return pl.read_csv(tmp_path / "out.csv").filter(key=1)

    alone, events = run([1]), sh.simulate(TRUTH, 2000, seed=1)
    assert alone.equals(run([1, 2]))
    assert alone["model_version"].max() > 2
    frozen = sh.track(poor_start()).update_many(events).log_score[-1000:].mean()
    assert alone["log_score"][-1000:].mean() > frozen + 0.02
