"""Fits of the process behind a coarse clock."""

import asyncio
import math

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.events import to_events, to_windows
from streamhawkes.filters import of_window
from streamhawkes.fit.rounded._chain import Chain

KERNEL = sh.ExpSum(weights=[0.6], decays=[2.0])
HAWKES = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=KERNEL)
MARKED = HAWKES.model_copy(
    update={"impact": sh.Impact(form="power", coefficient=1.0, marks=[0.5, 1.0, 3.0])}
)
RENEWAL = sh.Model(immigration=sh.Renewal(law="weibull", shape=2.0, scale=2.0), kernel=KERNEL)
TYPED = sh.Model(
    immigration=sh.MultiPoisson(types=("a", "b"), rates=(0.4, 0.2)),
    kernel=sh.MultiExpSum(weights=[[[0.2], [0.3]], [[0.5], [0.2]]], decays=[[[2.0]] * 2] * 2),
)
PERIODIC = sh.Model(
    immigration=sh.Poisson(rate=sh.PeriodicRate(period=40.0, rates=(0.2, 0.8))), kernel=KERNEL
)
OMORI = sh.Model(
    immigration=sh.Poisson(rate=0.5), kernel=sh.Omori(weight=0.6, exponent=2.5, offset=0.7)
)


def cut(events, tick):
    labels = {name: getattr(events, name, None) for name in ("types", "marks")}
    return {"times": np.floor(np.asarray(events) / tick) * tick, **labels}


@pytest.mark.parametrize(
    ("times", "tick"),
    [
        ([0, 0, 3, 5, 11], 1.0),
        (np.array([0, 3, 3, 7, 13]) * 0.1, 0.1),
        (1.7e9 + np.array([0, 2, 2, 5, 9, 40]) * 1e-3, 1e-3),
        (np.round(np.repeat(np.arange(20), 2) / 60, 3), 0.016),
        (np.array([0, 0, 500, 750], "datetime64[ms]"), 0.25),
        ([4.0, 4.0], math.inf),
    ],
)
def test_the_tick_is_found(times, tick):
    events = to_events(times, "rounded")
    assert events.tick == pytest.approx(tick, rel=1e-3)
    assert len(events) == len(times)
    assert (np.diff(events.times) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, -1.0])
@pytest.mark.parametrize(
    ("model", "labels"),
    [
        (HAWKES, {}),
        (HAWKES.model_copy(update={"kernel": sh.ExpSum(weights=[0.3, 0.5], decays=[0.3, 6])}), {}),
        (MARKED, {"marks": [3.0, 0.5, 0.5, 3.0, 1.0]}),
        (TYPED, {"types": list("abbab")}),
        (RENEWAL, {}),
    ],
    ids=["hawkes", "two", "marked", "typed", "renewal"],
)
def test_the_draws_are_those_of_importance_sampling(model, labels, start):
    """The twin weighs uniform draws within the ticks by their exact likelihood."""
    cells, rng = np.array([0.0, 0, 1, 1, 2]), np.random.default_rng(1)
    (window,) = to_windows(cells, start, 3.0, "rounded", **labels)

    def summary(draw):
        kinds = next((k for k in (draw.codes, draw.marks) if k is not None), np.ones(5))
        return np.r_[draw.times, kinds @ (draw.times % 1)]

    uniform, weights = [], []
    for _ in range(4000):
        (draw,) = Chain([window], 1.0, rng).windows
        uniform.append(summary(draw))
        weights.append(math.exp(of_window(model, draw)))
    weights = np.array(weights) / sum(weights)
    expected = weights @ uniform
    variance = weights**2 @ (uniform - expected) ** 2
    chain, drawn = Chain([window], 1.0, rng), []
    for seed in range(4000):
        chain.sweep(model, [seed])
        drawn.append(summary(chain.windows[0]))
    batches = np.reshape(drawn, (40, 100, -1)).mean(axis=1)
    errors = np.sqrt(variance + batches.var(axis=0) / 40)
    assert (np.abs(batches.mean(axis=0) - expected) < 4 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("tick", [0.25, 1.0])
def test_the_process_behind_the_clock_is_recovered(tick):
    times = sh.simulate(HAWKES, 8000, seed=1)
    result = sh.fit(**cut(times, tick), ties="rounded")
    assert (result.converged, result.warnings, result.events) == (True, (), len(times))
    assert result.model.branching_ratio == pytest.approx(0.6, abs=0.03)
    assert result.parameters["decays[0]"] == pytest.approx(2.0, rel=0.12)
    exact = sh.fit(times).standard_errors["decays[0]"]
    assert 0.9 * exact < result.standard_errors["decays[0]"] < 2 * exact
    assert result.goodness_of_fit().ks_p_value > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MARKED, {}),
        (RENEWAL, {"family": "renewal"}),
        (TYPED, {}),
        (TYPED, {"decays": "pair"}),
        (PERIODIC, {"rate": "periodic", "period": 40, "bins": 2}),
        (OMORI, {"kernel": "omori", "fixed": {"exponent": 2.5}}),
    ],
    ids=["marked", "renewal", "typed", "pairs", "periodic", "omori"],
)
def test_each_kind_of_model_comes_near_its_fit_to_the_true_times(model, options):
    events = sh.simulate(model, 1500, seed=2)
    exact, result = sh.fit(events, **options), sh.fit(**cut(events, 1.0), ties="rounded", **options)
    assert result.converged
    assert list(result.parameters) == list(exact.parameters)
    for name, value in exact.parameters.items():
        assert abs(result.parameters[name] - value) <= 3 * result.standard_errors[name], name
        assert result.standard_errors[name] <= 4 * exact.standard_errors[name], name


@pytest.mark.slow
def test_a_kernel_far_inside_the_tick_is_said_to_be_so():
    fast = HAWKES.model_copy(update={"kernel": sh.ExpSum(weights=[0.6], decays=[1e4])})
    result = sh.fit(**cut(sh.simulate(fast, 1500, seed=1), 1.0), ties="rounded")
    assert result.model.branching_ratio == pytest.approx(0.6, abs=0.07)
    assert result.standard_errors["decays[0]"] == math.inf
    assert any("within a tick" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_fit_is_repeatable_and_takes_events_that_were_read_as_rounded(tmp_path):
    times = cut(sh.simulate(HAWKES, 150, seed=1), 0.5)["times"]
    np.savetxt(tmp_path / "times.csv", times, fmt="%.1f")
    read = sh.fit(sh.read_events(tmp_path / "times.csv", ties="rounded"))
    assert read.parameters == sh.fit(times, ties="rounded").parameters
    assert read.method == "rounded"


def test_the_last_tick_may_begin_at_the_end():
    (window,) = to_windows([1.0, 2.0, 2.0], 0, 2, "rounded")
    assert (window.end, window.tick) == (2.5, 1.0)
    assert Chain([window], 1.0, np.random.default_rng(1)).windows[0].end == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "arma"}, 'family="arma"'),
        ({"family": "auto"}, 'family="auto"'),
        ({"kernel": "histogram"}, 'kernel="histogram"'),
        ({"rate": "smooth"}, 'rate="smooth"'),
        ({"method": "em"}, 'method="em"'),
        ({"tick": 2.0}, "on a clock of 1"),
    ],
)
def test_what_the_method_cannot_fit_is_refused_by_name(options, words):
    with pytest.raises(sh.InputError, match=words):
        sh.fit(**cut(sh.simulate(HAWKES, 100, seed=1), 1.0), ties="rounded", **options)


@pytest.mark.parametrize("model", [HAWKES, TYPED, MARKED], ids=["hawkes", "typed", "marked"])
def test_the_right_model_passes_its_test_and_a_wrong_one_fails(model):
    events = cut(sh.simulate(model, 1500, seed=4), 1.0)
    assert sh.goodness_of_fit(model, **events, ties="rounded").ks_p_value > 0.01
    assert sh.goodness_of_fit(model, **events, ties="spread").ks_p_value < 1e-6
    wrong = model.model_copy(update={"kernel": None, "impact": None})
    assert sh.goodness_of_fit(wrong, **events, ties="rounded").ks_p_value < 1e-6


def test_a_fleet_and_a_state_refuse_it():
    with pytest.raises(sh.InputError, match="`per_key`"):
        sh.fit({"a": [1.0, 1, 2, 4, 4]}, per_key=True, ties="rounded")
    with pytest.raises(sh.InputError, match="cannot spread ties"):
        sh.track(HAWKES, ties="rounded")


def test_a_likelihood_and_a_run_spread_the_times():
    times = cut(sh.simulate(HAWKES, 100, seed=1), 1.0)["times"]

    async def scores(ties):
        pipeline = sh.Pipeline(times, HAWKES, ties=ties, tick=1.0, emit="log_score")
        return [record["log_score"] async for record in pipeline]

    spread = sh.log_likelihood(HAWKES, times, ties="spread")
    assert sh.log_likelihood(HAWKES, times, ties="rounded") == spread
    assert sum(asyncio.run(scores("rounded"))[1:]) == pytest.approx(spread)


def test_the_error_and_the_warning_for_ties_point_to_it():
    times = cut(sh.simulate(HAWKES, 300, seed=1), 1.0)["times"]
    with pytest.raises(sh.InputError, match='ties="rounded"'):
        sh.fit(times)
    assert any('ties="rounded"' in warning for warning in sh.fit(times, ties="merge").warnings)
