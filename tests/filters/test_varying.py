import math

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.filters import Arrivals, new_state
from streamhawkes.io import Events

import naive
from support import first_events, varying

RATES = [
    sh.PiecewiseRate(edges=[2, 5, 6.5, 20], rates=[0.3, 2, 0.8]),
    sh.PeriodicRate(period=3.5, phase=-1, rates=[0.2, 2, 0.5]),
    sh.SmoothRate(start=1, end=9, bandwidth=1, rates=1 + np.sin(np.arange(64) / 9) / 2),
]


@pytest.mark.parametrize("rate", RATES)
def test_the_likelihood_equals_direct_sums(rate, tmp_path):
    model = varying(rate)
    times = sh.simulate(model, 30, seed=1)
    # The midpoint rule is exact, as every edge is a multiple of this step.
    step = 1 / 24
    area = rate(np.arange(step / 2, 30, step)).sum() * step + naive.kernel_integral(
        model, times, 0, 30
    )
    logs = sum(math.log(rate(t) + naive.excitation(model, times, t)) for t in times)
    assert sh.log_likelihood(model, times, 0, 30) == pytest.approx(logs - area, rel=1e-12)
    model.save(tmp_path / "m.json")
    assert sh.load(tmp_path / "m.json") == model


def test_beyond_its_window_a_rate_holds_or_repeats():
    assert RATES[0]([-100, 5, 5.01, 1e9]).tolist() == [0.3, 0.3, 2, 0.8]
    assert RATES[1]([0.5, 0.5 + 3.5e6, 0.5 - 35]).tolist() == [2, 2, 2]
    assert RATES[2](1e9) == RATES[2].rates[-1]


def test_dated_events_meet_a_daily_rate_at_their_time_of_day():
    model = varying(sh.PeriodicRate(period=86_400, rates=[1, 2, 3, 4]))
    dates = np.array(["2024-03-01T13:00", "2024-03-05T19:00", "2024-03-06T01:00"], "datetime64[s]")
    assert sh.track(model).update_many(dates).intensity.tolist() == [3, 4, 1]
    epochs = dates.astype(float)
    events = Events(times=epochs - epochs[0], origin_ns=int(epochs[0]) * 10**9, unit="s")
    assert sh.log_likelihood(model, events) == pytest.approx(sh.log_likelihood(model, epochs))


def test_when_immigration_ends_there_may_be_no_next_event():
    model = sh.Model(immigration=sh.Poisson(rate=sh.PiecewiseRate(edges=[0, 2, 3], rates=[0.5, 0])))
    state = sh.track(model, 0)
    assert state.p_no_event() == pytest.approx(math.exp(-1))
    assert state.expected_wait() == math.inf
    assert state.expected_wait(given_event=True) == pytest.approx(2 - 2 / math.expm1(1), rel=1e-5)


def test_far_from_a_change_the_forecasts_are_those_of_a_constant_rate():
    constant = varying(0.8)
    states = sh.track(varying(RATES[0]), 50), sh.track(constant, 50)
    for state in states:
        state.update_many(50 + first_events(constant, 20, seed=1))
    assert states[0].expected_wait() == pytest.approx(states[1].expected_wait(), rel=1e-9)
    assert states[0].expected_count(9) == pytest.approx(states[1].expected_count(9), rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_waits_are_those_of_direct_quadrature(seed):
    """Rates, decays and steps each span decades, and some steps have no immigrants."""
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(-2, 1) * random.exponential(size=5) * [1, 0, 1, 1e-3, 1]
    period, order = 10 ** random.uniform(-0.5, 2), seed % 4
    rate = sh.PeriodicRate(period=period, phase=0.3, rates=rates.tolist())
    if seed % 3 == 0:
        rate = sh.PiecewiseRate(edges=np.linspace(1, 1 + period, 6), rates=rates.tolist())
    weights, decays = random.uniform(0, 0.4, order), 10 ** random.uniform(-2, 3, order)
    kernel = sh.ExpSum(weights=weights, decays=decays) if order else None
    gaps = random.gamma(0.2, 0.3, 40) + 1e-6
    state = new_state(sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel))
    outlook, moments = state.take(Arrivals(gaps, np.cumsum(gaps)))[1], np.arange(40)
    for level in (1e-4, 0.7, 9.0):
        assert outlook.ahead(moments, outlook.inverse_compensator(level))[0] == pytest.approx(level)
    nodes, shares = np.polynomial.legendre.leggauss(10)
    for moment in (0, 17, 39):
        longest, now = outlook.inverse_compensator(35.0)[moment], gaps[: moment + 1].sum()
        edges = np.arange(getattr(rate, "phase", 1) - period, now + longest, period / 5) - now
        ends = np.unique(np.r_[0, np.geomspace(1e-7, longest, 400), edges[edges > 0]])
        waits = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
        survival = np.exp(-outlook.ahead(np.full(waits.size, moment), waits.ravel())[0])
        expected = survival.reshape(waits.shape) @ shares @ np.diff(ends) / 2
        assert outlook.expected_wait()[moment] == pytest.approx(expected, rel=1e-8)


def test_steps_that_are_too_many_to_follow_act_as_their_mean():
    kernel = sh.ExpSum(weights=[0.5], decays=[1e-3])
    waits = []
    for rate in (sh.PeriodicRate(period=1e-6, rates=[0.0, 0.02]), 0.01):
        state = sh.track(sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel))
        state.update(0.0)
        waits.append(state.expected_wait())
    assert waits[0] == pytest.approx(waits[1], rel=1e-6)
