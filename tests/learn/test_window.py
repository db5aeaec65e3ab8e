"""Refits on a sliding window: the swap, dropped refits, drift, and the live workers."""

import logging
import time
from concurrent.futures import Future

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.learn import WindowLearning
from streamhawkes.learn._learner import History
from streamhawkes.learn.window import _refit, _workers
from streamhawkes.learn.window import _sliding as _window
from streamhawkes.learn.window._workers import Workers
from streamhawkes.linear import LinearFit, fit_linear

from naive_learn import (
    FAMILIES,
    UPSETS,
    Run,
    arrivals_of,
    cut,
    shot_noise,
    simulated,
    upset_feed,
)
from support import MODELS, hawkes

TRUTH = hawkes(1.0, [0.5], [2.0])
ONCE = WindowLearning(size=400, every=600, delay=50)
POISSON = sh.Poisson(rate=1.0)
ALL = {
    **FAMILIES,
    **{name: MODELS[name] for name in ("gamma", "periodic", "piecewise", "omori")},
    "histogram": sh.Model(
        immigration=POISSON, kernel=sh.Histogram(edges=[0, 0.3, 1, 3], weights=[0.3, 0.15, 0.05])
    ),
    "spline": sh.Model(
        immigration=POISSON, kernel=sh.Spline(edges=[0, 0.3, 1, 3], weights=[0.3, 0.15, 0.05])
    ),
    "hidden": shot_noise(0.2, 4.0, 2.0, observed=False, background=0.3),
    "marked bursts": shot_noise(0.2, 4.0, 2.0, marks="exponential"),
}


def fresh(model, events, first, last):
    state = sh.track(model)
    return state, state.update_many(**cut(events, first, last))


@pytest.mark.parametrize("name", ALL)
def test_after_a_swap_the_state_is_a_fresh_one_run_over_the_window_and_the_tail(name):
    model = ALL[name]
    events, run = simulated(model, 700), Run(model, ONCE, "intensity,model_version")
    records = run.take(*arrivals_of(events, model), [64])
    assert records["model_version"].to_list() == [1] * 650 + [2] * 50
    new, swapped = run.bank.model(0), run.bank.state(0)
    assert (type(new.immigration), type(new.kernel)) == (
        type(model.immigration),
        type(model.kernel),
    )
    assert new != model
    state, updates = fresh(new, events, 200, 700)
    np.testing.assert_allclose(records["intensity"][650:], updates.intensity[-50:], rtol=1e-9)
    np.testing.assert_allclose(
        records["intensity"][1:650], fresh(model, events, 0, 650)[1].intensity[1:], rtol=1e-9
    )
    assert swapped.expected_wait() == pytest.approx(state.expected_wait(), rel=1e-9)
    assert (swapped.events, swapped.time) == (700, state.time)


def test_a_critical_kernel_stays_critical():
    model = sh.Model(immigration=POISSON, kernel=sh.Critical(weights=[1], decays=[2.0]))
    run = Run(model, ONCE, "model_version")
    run.take(*arrivals_of({"times": sh.simulate(model, 100, seed=1)[:700]}, model))
    assert isinstance(run.bank.model(0).kernel, sh.Critical)
    assert run.bank.model(0) != model


@pytest.mark.parametrize("method", ["mle", "em", "complete-em"])
def test_a_refit_is_the_fit_of_its_window(method):
    events = simulated(TRUTH, 700)
    run = Run(TRUTH, WindowLearning(size=400, every=600, method=method))
    run.take(*arrivals_of(events, TRUTH))
    window = events["times"][200:600]
    best = sh.fit(window).log_likelihood
    assert sh.log_likelihood(run.bank.model(0), window) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.slow
def test_the_linear_predictor_is_refreshed_at_a_swap(fitted):
    model = FAMILIES["renewal"]
    times = simulated(model, 700)["times"]
    model = model.with_linear(fit_linear(model, 5.0).predictor) if fitted else model
    run = Run(model, ONCE)
    records = run.take(*arrivals_of({"times": times}, model))
    new = run.bank.model(0)
    assert (new.linear is not None) == fitted
    assert new.linear is None or new.linear != model.linear
    expected = LinearFit(new.linear or new).count(times[250:], times[-1], 1.0)
    assert records["linear_count"][-1] == pytest.approx(expected, rel=5e-3)


def test_refits_by_the_clock_come_at_the_first_event_past_each_interval():
    times = simulated(TRUTH, 1000)["times"]
    run = Run(TRUTH, WindowLearning(size=300, interval=200.0, delay=0), "model_version")
    versions = run.take(*arrivals_of({"times": times}, TRUTH))["model_version"].to_numpy()
    first = np.searchsorted(times, times[0] + 200)
    second = np.searchsorted(times, times[first] + 200)
    assert np.flatnonzero(np.diff(versions))[:2].tolist() == [first, second]


def crash(request):
    raise FloatingPointError("overflow")


def blunder(request):
    return sh.fit(request.windows[0].times, fixed={"rate": 30.0})


@pytest.mark.parametrize(("fitter", "counter"), [(crash, "failed"), (blunder, "worse")])
def test_a_bad_refit_is_dropped_and_logged(fitter, counter, monkeypatch, caplog):
    monkeypatch.setattr(_refit, "run", fitter)
    run, feed = Run(TRUTH, ONCE), arrivals_of(simulated(TRUTH, 700), TRUTH)
    with caplog.at_level(logging.WARNING):
        assert run.take(*feed).equals(Run(TRUTH, "off").take(*feed))
    assert "dropped the refit after a key's event 600" in caplog.text
    assert run.refitting.counters[f"refits_{counter}"] == 1


def test_a_refit_that_the_later_events_refute_is_dropped():
    gaps = np.diff(simulated(TRUTH, 701)["times"])
    gaps[150:600] /= 100
    run = Run(TRUTH, ONCE)
    run.take(*arrivals_of({"times": np.cumsum(gaps)}, TRUTH))
    assert (run.bank.model(0), run.refitting.counters["refits_worse"]) == (TRUTH, 1)


def test_drift_calls_a_refit_early_and_a_steady_feed_does_not():
    gaps = np.diff(simulated(TRUTH, 9001)["times"])
    gaps[8000:] *= 3
    run = Run(TRUTH, WindowLearning(size=300, every=100_000, drift=True), "model_version")
    versions = run.take(*arrivals_of({"times": np.cumsum(gaps)}, TRUTH))["model_version"]
    assert (versions[8000], versions[8300] > 1) == (1, True)
    assert run.refitting.counters["drifts"] >= 1


@pytest.mark.parametrize("upset", UPSETS)
def test_it_recovers_from_an_upset(upset):
    times, calm = upset_feed(TRUTH, upset, 100_000, 12_000)
    run = Run(TRUTH, WindowLearning(size=3000, every=2000), "log_score")
    scores = run.take(*arrivals_of({"times": times}, TRUTH))["log_score"][1:].to_numpy()
    assert np.isfinite(scores).all()
    assert (sh.track(TRUTH).update_many(calm).log_score[-6000:] - scores[-6000:]).mean() < 0.005


def job_of(count):
    history = History(count)
    history.add(arrivals_of(simulated(TRUTH, count), TRUTH)[1], None)
    return _refit.Job(TRUTH, history.last(), "mle", None, False)


@pytest.mark.slow
def test_workers_take_turns_replace_stale_jobs_and_outlive_a_timeout():
    workers = Workers(1, timeout=200.0)
    try:
        first, second, third, unwanted = (workers.submit(job_of(300)) for _ in range(4))
        order = []
        for ticket in (first, second, third):
            ticket.add_done_callback(order.append)
        assert workers.replace(second, job_of(500))
        workers.cancel(unwanted)
        assert third.result(250).model == _refit.refit(job_of(300)).model
        assert second.result().model == _refit.refit(job_of(500)).model
        assert order[:2] == [first, second]
        assert not workers.replace(first, job_of(500))

        (process,) = workers._queue._processes
        workers._queue._timeout = 1e-4
        assert workers.submit(job_of(200_000)).result(60).kind == "timed_out"
        assert process.poll() is not None
        workers._queue._timeout = 200.0
        assert workers.submit(job_of(300)).result(250).model == third.result().model
        assert not unwanted.done()
        (process,) = workers._queue._processes
    finally:
        workers.close()
    assert process.poll() is not None


def test_a_live_feed_never_waits_and_catches_up_at_the_swap(monkeypatch):
    monkeypatch.setattr(_window, "refit", crash)
    events = simulated(TRUTH, 900)
    slots, arrivals = arrivals_of(events, TRUTH)
    run, restored = (Run(TRUTH, ONCE, "intensity,model_version", live=True) for _ in range(2))
    try:
        # No worker can have started by the time that these have their records.
        assert run.take(slots[:800], arrivals[:800])["model_version"].max() == 1
        restored.bank.restore(slots[:1], run.bank.snapshot(slots[:1]))
        run.refitting.workers.close()
        began = time.monotonic()
        while not restored.bank._keys[0].learner._pending.ticket.done():
            assert time.monotonic() < began + 250
            time.sleep(0.05)
        records = restored.take(slots[800:], arrivals[800:])
    finally:
        run.refitting.workers.close()
        restored.refitting.workers.close()
    assert records["model_version"].min() == 2
    expected = fresh(restored.bank.model(0), events, 200, 900)[1].intensity[-100:]
    np.testing.assert_allclose(records["intensity"], expected, rtol=1e-9)


def test_a_refit_that_comes_a_whole_window_late_starts_from_the_events_that_are_kept(monkeypatch):
    ticket = Future()
    monkeypatch.setattr(_workers._Queue, "submit", lambda self, job: ticket)
    events = simulated(TRUTH, 1150)
    slots, arrivals = arrivals_of(events, TRUTH)
    run = Run(TRUTH, ONCE, "intensity,model_version", live=True)
    run.take(slots[:1100], arrivals[:1100])
    ticket.set_result(_refit.refit(job_of(600)))
    records = run.take(slots[1100:], arrivals[1100:])
    expected = fresh(ticket.result().model, events, 700, 1150)[1].intensity[-50:]
    np.testing.assert_allclose(records["intensity"], expected, rtol=1e-9)


def test_a_typed_predictor_is_estimated_again_in_the_models_order_of_types():
    immigration = sh.MultiPoisson(types=("b", "a"), rates=(0.2, 2.0))
    model = sh.Model(immigration=immigration, kernel=FAMILIES["typed"].kernel)
    events = simulated(model, 700)
    run = Run(model.with_linear(fit_linear(model, 2.0).predictor), ONCE)
    run.take(*arrivals_of(events, model))
    window = cut(events, 200, 600)
    direct = fit_linear(window["times"], 2.0, types=window["types"]).predictor
    learnt = run.bank.model(0).linear
    assert (learnt.types, direct.types) == (("b", "a"), ("a", "b"))
    expected = dict(zip(direct.types, direct.mean_rates, strict=True))
    assert learnt.mean_rates == pytest.approx([expected["b"], expected["a"]], rel=1e-6)
