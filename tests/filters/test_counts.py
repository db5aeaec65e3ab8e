"""The law of the count within a horizon: its quantiles, and the probability of any event."""

import math

import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh
from streamhawkes._numeric.branching import Budget
from streamhawkes.filters import Arrivals, Outlook, new_state
from streamhawkes.learn.online.hawkes import HawkesRows

import naive_counts

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999])
ONE = sh.ExpSum(weights=[0.5], decays=[2.0])
TWO = sh.ExpSum(weights=[0.4, 0.3], decays=[2.0, 50.0])
DAILY = sh.PeriodicRate(period=7.0, rates=(0.2, 3.0, 0.0, 1.0))
IMPACT = sh.Impact(form="power", coefficient=1.0, marks=np.geomspace(0.05, 20, 40).tolist())
TYPED = sh.Model(
    immigration=sh.MultiPoisson(types=("a", "b"), rates=(0.3, 0.1)),
    kernel=sh.MultiExpSum(
        weights=[[[0.2], [0.9]], [[0.5], [0.1]]], decays=[[[3.0], [40.0]], [[20.0], [0.5]]]
    ),
)


def hawkes(rate=0.5, kernel=TWO, **more):
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel, **more)


def renewal(law, shape, kernel=ONE):
    return sh.Model(immigration=sh.Renewal(law=law, shape=shape, scale=1.0), kernel=kernel)


def shots(size, kernel=ONE, rate=0.3, **more):
    burst = sh.ExpSum(weights=[size], decays=[1.3])
    return sh.Model(immigration=sh.ShotNoise(rate=rate, kernel=burst, **more), kernel=kernel)


MODELS = {
    "hawkes": hawkes(),
    "stiff": hawkes(kernel=sh.ExpSum(weights=[0.3, 0.3, 0.35], decays=[0.01, 10, 1e6])),
    "critical": hawkes(kernel=sh.Critical(weights=[0.5, 0.5], decays=[0.1, 1])),
    "omori": hawkes(kernel=sh.Omori(weight=0.8, exponent=1.2, offset=0.01)),
    "marks": hawkes(kernel=ONE, impact=IMPACT),
    "periodic": hawkes(DAILY),
    "typed": TYPED,
    "weibull": renewal("weibull", 0.5),
    "gamma": renewal("gamma", 0.1),
    "lognormal": renewal("lognormal", 1.5),
    "regular": renewal("weibull", 12.0),
    "arma": shots(2.5),
    "arma-periodic": shots(2.0, rate=DAILY, marks="exponential"),
    "contagion": shots(3.0, observed=False, background=0.1, marks="gamma", mark_shape=0.5),
    "large-bursts": shots(40.0, None, 0.1),
}


def warmed(model):
    state = sh.track(model, start=0)
    state.update_many(sh.simulate(model, 30 * model.time_scale, seed=3))
    return state


def assert_levels(state, horizon, cdf, slack):
    counts = np.array([state.count_quantile(horizon, level) for level in LEVELS])
    assert (cdf(counts) >= LEVELS - slack).all()
    assert (cdf(counts - 1) <= LEVELS + slack).all()


def cdf_of(law):
    return lambda counts: np.r_[0, np.cumsum(law)][counts + 1]


@pytest.mark.parametrize("mean", [1e-6, 0.7, 9, 60, 120, 3000, 1e6, 1e10])
def test_with_no_kernel_the_count_is_poisson(mean):
    state = sh.track(hawkes(2.0, None))
    assert_levels(state, mean / 2, stats.poisson(mean).cdf, 3e-4)
    assert state.p_event(mean / 2) == pytest.approx(-math.expm1(-mean), rel=1e-12)


@pytest.mark.parametrize("horizon", [0.05, 5.0, pytest.param(60.0, marks=pytest.mark.slow)])
def test_the_quantiles_are_those_of_a_general_solver(horizon):
    state = warmed(MODELS["hawkes"])
    sums = state.snapshot()["clock"][3:]
    law = naive_counts.hawkes_law(
        lambda _: 0.5, [TWO.weights], TWO.decays, [0, 0], sums, horizon, 1024
    )
    assert_levels(state, horizon, cdf_of(law), 5e-4)
    assert state.p_event(horizon) == pytest.approx(1 - law[0], abs=1e-7)


@pytest.mark.slow
def test_types_marks_and_a_varying_rate_agree_with_that_solver():
    marked, varying, typed = (warmed(MODELS[name]) for name in ("marks", "periodic", "typed"))
    impacts = list(zip(IMPACT(IMPACT.marks), IMPACT.probabilities, strict=True))
    w, b = [[0.2, 0, 0, 0.9], [0, 0.5, 0.1, 0]], [3.0, 20.0, 0.5, 40.0]

    def rate(ahead):
        return DAILY.rates[int((varying.time + ahead) % 7 / 1.75)]

    for state, kernel, more in [
        (marked, (lambda _: 0.5, [[0.5]], [2.0], [0]), [impacts]),
        (varying, (rate, [TWO.weights], TWO.decays, [0, 0]), []),
        (typed, (lambda _: [0.3, 0.1], w, b, [0, 0, 1, 1]), []),
    ]:
        law = naive_counts.hawkes_law(*kernel, state.snapshot()["clock"][3:], 4.0, 512, *more)
        assert_levels(state, 4.0, cdf_of(law), 1e-3)


@pytest.mark.parametrize(("shape", "gaps"), [(0.2, 3), (0.2, 100), (4, 0.8), (4, 20), (2, 5000)])
def test_gamma_renewals_have_their_closed_form(shape, gaps):
    state, horizon = sh.track(renewal("gamma", shape, None)), shape * gaps

    def cdf(counts):
        return np.where(counts < 0, 0, naive_counts.gamma_renewal_cdf(shape, horizon, counts))

    assert_levels(state, horizon, cdf, 1.5e-3)


@pytest.mark.parametrize("horizon", [3.0, 100.0, 600.0])
@pytest.mark.slow
def test_large_bursts_agree_with_panjers_recursion(horizon):
    state = sh.track(shots(40.0, None, 0.1, observed=False))
    law = naive_counts.neyman_scott_law(0.1, 40.0, 1.3, horizon, 4000)
    assert_levels(state, horizon, cdf_of(law), 1.5e-3)


@pytest.mark.parametrize("scales", [1, 12, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_simulated_futures_hold_the_levels(name, scales):
    state, horizon = warmed(MODELS[name]), scales * MODELS[name].time_scale
    paths = int(min(20_000, 1e6 / state.expected_count(horizon)))
    drawn = state.sample(np.random.default_rng(1), horizon, paths, Budget(10**7, 0.5))
    counts = np.sort(np.bincount(drawn.owners, minlength=paths))
    errors = np.sqrt(LEVELS * (1 - LEVELS) / paths)
    assert_levels(
        state,
        horizon,
        lambda n: np.searchsorted(counts, n, "right") / paths,
        4 * errors + 1 / paths,
    )
    chance = state.p_event(horizon)
    error = math.sqrt(chance * (1 - chance) / paths)
    assert np.mean(counts > 0) == pytest.approx(chance, abs=4 * error + 1 / paths)


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_gives_each_moment_the_quantile_of_its_own_state(name):
    model = MODELS[name]
    events, horizon = sh.simulate(model, 200 * model.time_scale, seed=2)[:12], 5 * model.time_scale
    times = np.asarray(events)
    labels = getattr(events, "codes", None), getattr(events, "marks", None)
    arrivals = Arrivals(np.diff(times, prepend=0.0), times, *labels)
    outlook, state = new_state(model, 0.0).take(arrivals)[1], new_state(model, 0.0)
    counts, chances = outlook.count_quantile(horizon, 0.9), outlook.p_event(horizon)
    for n in range(len(times)):
        state.take(arrivals[n : n + 1])
        assert state.count_quantile(horizon, 0.9) == counts[n]
        assert state.p_event(horizon) == pytest.approx(chances[n])


@pytest.mark.parametrize("name", ["hawkes", "marks", "typed"])
def test_a_learners_quantiles_follow_its_parameters(name):
    model = MODELS[name]
    events = sh.simulate(model, 2000, seed=2)[:200]
    times = np.asarray(events)
    labels = getattr(events, "codes", None), getattr(events, "marks", None)
    arrivals, shared = Arrivals(np.diff(times, prepend=0.0), times, *labels), HawkesRows(model, 20)
    rows, slots = shared.blank[None].copy(), np.zeros(200, np.int64)
    counts = shared.take(rows.copy(), slots, arrivals)[2].count_quantile(20.0, 0.9)
    for first in range(0, 200, 50):
        shared.take(rows, slots[:50], arrivals[first : first + 50])
        state = shared.state(rows[0], sh.track(shared.model(rows[0], model)))
        assert state.count_quantile(20.0, 0.9) == counts[first + 49]


def test_the_ends_of_the_range():
    state = warmed(MODELS["hawkes"])
    assert (state.count_interval(0.0), state.p_event(0.0)) == ((0, 0), 0)
    assert sh.track(hawkes(0.0)).count_interval(1e9) == (0, 0)
    assert state.count_quantile(5.0, 1e-300) == 0
    assert state.count_quantile(5.0, 0.999) < state.count_quantile(5.0, 1 - 1e-15) < 1000
    with pytest.raises(sh.InputError, match="probability is 1"):
        state.count_quantile(1.0, 1)
    explosive = warmed(hawkes(kernel=sh.ExpSum(weights=[1.5], decays=[0.1]), rate=10.0))
    with pytest.raises(sh.EventLimitError, match="shorter `horizon`"):
        explosive.count_interval(1e4)


def test_a_family_with_no_law_says_so():
    class Toy(Outlook):
        outside = outside_count = None

        def expected_count(self, horizon):
            return np.ones(1)

    with pytest.raises(sh.ModelError, match="Toy has no `generating`"):
        Toy(None, np.zeros((1, 0)), 1.0).count_quantile(1.0, 0.5)


@pytest.mark.filterwarnings("error")
def test_a_renewal_quantile_under_huge_clusters_leaks_no_warning():
    kernel = sh.ExpSum(weights=[60], decays=[1])
    state = sh.track(sh.Model(immigration=sh.Renewal(shape=0.1, scale=1), kernel=kernel), start=0)
    state.update_many([0.5, 1.4])
    with pytest.raises(sh.StreamHawkesError, match="may pass"):
        state.count_quantile(30, 0.99)
