"""Online EM: that it is a state, that it is EM, and that it finds and follows the truth."""

import copy
import math
import pickle

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.learn import OnlineEM

from naive_learn import (
    FAMILIES,
    PERIODIC,
    UPSETS,
    cut,
    first_em_step,
    hurried,
    shot_noise,
    simulated,
    typed,
    upset_feed,
)
from support import hawkes, renewal

TRUTH = hawkes(1.0, [0.5], [2.0])
NAMES = ("times", "types", "marks")
FIELDS = ("intensity", "residual", "log_score", "p_immigrant", "scored")


def singly(events):
    return list(
        zip(*(events.get(name, [None] * len(events["times"])) for name in NAMES), strict=True)
    )


def losses(truth, learner, events):
    return sh.track(truth).update_many(**events).log_score - learner.update_many(**events).log_score


def test_a_block_is_one_em_step_by_direct_sums():
    model = FAMILIES["hawkes"]
    times, learner = simulated(model, 33)["times"], OnlineEM(model, half_life=100)
    learner.update_many(times[:32])
    assert learner.model == model
    learner.update(times[32])
    # The given model weighs as much as 167 events for each of its five parameters.
    kept = 1 - (1 - 2 ** (-32 / 100)) / (1 - 2 ** (-(5 * 167 + 32) / 100))
    rate, weights, decays = first_em_step(model, times, kept, 1 / model.mean_rate)
    assert learner.model.immigration.rate == pytest.approx(rate, rel=1e-11)
    assert learner.model.kernel.weights == pytest.approx(weights, rel=1e-11)
    assert learner.model.kernel.decays == pytest.approx(decays, rel=1e-11)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("start", [None, 0.0])
def test_until_it_has_learnt_it_is_the_ordinary_state(name, start):
    model = FAMILIES[name]
    events = simulated(model, 30)
    learner, state = OnlineEM(model, start=start), sh.track(model, start)
    assert isinstance(learner, sh.State)
    assert learner.expected_wait() == pytest.approx(state.expected_wait())
    middle = (events["times"][19] + events["times"][20]) / 2
    for first, last in [(0, 0), (0, 20), (20, 30)]:
        ours, theirs = (s.update_many(**cut(events, first, last)) for s in (learner, state))
        for field in FIELDS:
            np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-9)
        if last == 20:
            learner, state = learner.at(middle), state.at(middle)
    assert (learner.time, learner.events) == (state.time, state.events)
    for ask in (
        lambda s: s.intensity(s.time + 0.5),
        lambda s: s.survival(1.0),
        lambda s: s.deterministic_path(3),
        lambda s: s.pending_offspring(),
        lambda s: s.count_interval(2.0, paths=50, seed=1),
    ):
        np.testing.assert_allclose(ask(learner), ask(state), rtol=1e-9)


def test_a_periodic_block_is_one_em_step_by_direct_sums():
    model = PERIODIC["periodic"]
    times, learner = simulated(model, 256)["times"], OnlineEM(model, half_life=None)
    learner.update_many(times)
    learnt = times[: 193 + np.argmax(np.diff(times)[191:])]
    lags = (learnt[:, None] - learnt)[1:]
    pulls = np.where(lags > 0, 0.4 * 2.0 * np.exp(-2.0 * np.abs(lags)), 0)
    rates, steps = np.array([0.8, 0.2]), (learnt[1:] % 50 > 25).astype(int)
    parents = pulls / (intensities := rates[steps] + pulls.sum(axis=1))[:, None]
    spent = np.bincount(np.linspace(learnt[0], learnt[-1], 10**6) % 50 > 25) / 1e6 * np.ptp(learnt)
    # The given model weighs as much as 167 events for each of four parameters.
    given, half_gap = 4 * 167, 0.5 / model.mean_rate
    immigrants = given * rates * half_gap + np.bincount(steps, rates[steps] / intensities) + 1
    children = given * 0.4 + parents.sum()
    expected = [
        children / (given + (1 - np.exp(-2.0 * (learnt[-1] - learnt))).sum()),
        children / (given * 0.2 + (parents * lags).sum()),
        *immigrants / (given * half_gap + spent + 1 / rates),
    ]
    plan, row = learner._learner.shared._plan, learner._learner.row
    assert row[plan.champion.weights : plan.champion.sums] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", FAMILIES | PERIODIC)
def test_single_updates_batches_copies_and_pickles_agree(name):
    model = (FAMILIES | PERIODIC)[name]
    events = hurried(hurried(simulated(model, 700), 0, 350), 500)
    whole, single = OnlineEM(model), OnlineEM(model)
    expected = whole.update_many(**events).intensity
    for number, event in enumerate(singly(events)):
        if number == 200:
            left_behind, single = single, copy.copy(single)
        if number == 400:
            single = pickle.loads(pickle.dumps(single))
        if number % 32 == 1 and not model.types:
            # The event is scored before it is learnt from.
            assert single.intensity(event[0]) == pytest.approx(expected[number], rel=1e-9)
        assert single.update(*event) == pytest.approx(expected[number], rel=1e-12)
    assert left_behind.events == 200
    rest = left_behind.update_many(**cut(events, 200)).intensity
    np.testing.assert_allclose(rest, expected[200:], rtol=1e-12)
    assert whole.model != model


@pytest.mark.parametrize(
    "model",
    [
        FAMILIES["renewal"],
        renewal("gamma", 3.0, 0.5),
        FAMILIES["arma"],
        shot_noise(0.2, 4.0, 2.0, observed=False, background=0.3),
        FAMILIES["hawkes"],
    ],
)
def test_a_lone_event_has_the_score_that_it_has_in_a_batch(model):
    times = hurried(simulated(model, 200), 100, 101, 1e-4)["times"]
    expected, state = sh.track(model, 0).update_many(times), sh.track(model, 0)
    found = list(map(state.score_one, np.diff(times, prepend=0), times))
    np.testing.assert_allclose(found, np.c_[expected.intensity, expected.log_score], rtol=1e-12)


@pytest.mark.parametrize("name", ["hawkes", "typed", "renewal"])
def test_a_refused_event_changes_nothing(name):
    events, learner = simulated(FAMILIES[name], 300), OnlineEM(FAMILIES[name])
    learner.update_many(**events)
    before, (last, kind, _) = pickle.dumps(learner), singly(events)[-1]
    for time in (last, last - 1, math.nan, math.inf, "soon"):
        with pytest.raises(sh.InputError):
            learner.update(time, kind)
    with pytest.raises(sh.InputError):
        learner.update(last + 1, "z")
    with pytest.raises(sh.InputError):
        learner.update_many([last + 2, last + 1], kind and [kind, kind])
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize(
    ("truth", "start", "most"),
    [
        (TRUTH, hawkes(5.0, [0.1], [100.0]), 0.001),
        (TRUTH, hawkes(0.01, [0.9], [0.001]), 0.001),
        (TRUTH, hawkes(1e6, [0.0], [1e9]), 0.001),
        (TRUTH, hawkes(0.0, [1.5], [1.0]), 0.001),
        (FAMILIES["hawkes"], hawkes(3.0, [0.1, 0.1], [1.0, 1.0]), 0.001),
        (FAMILIES["typed"], typed([5, 5], [[0.01, 0.01], [0.01, 0.01]], [100.0]), 0.001),
        (renewal("weibull", 0.5, 1.0), renewal("weibull", 2.0, 10.0, [0.1], [50.0]), 0.005),
        (FAMILIES["arma"], shot_noise(1.0, 0.5, 5.0, 0.1, 1.0), 0.005),
    ],
)
@pytest.mark.slow
def test_from_a_poor_start_it_comes_close_to_the_truth(truth, start, most):
    assert losses(truth, OnlineEM(start), simulated(truth, 100_000))[50_000:].mean() <= most


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (renewal("gamma", 3.0, 0.5), renewal("gamma", 0.5, 10.0, [0.1], [50.0])),
        (renewal("lognormal", 1.2, 0.5, None), renewal("lognormal", 0.5, 10.0, None)),
        (
            shot_noise(0.2, 4.0, 2.0, observed=False, background=0.3),
            shot_noise(1.0, 1.0, 0.2, observed=False, background=1.0),
        ),
        (
            shot_noise(0.2, 4.0, 2.0, marks="exponential"),
            shot_noise(1, 1, 0.2, marks="exponential"),
        ),
    ],
)
@pytest.mark.slow
def test_other_laws_and_bursts_are_learnt_too(truth, start):
    assert losses(truth, OnlineEM(start), simulated(truth, 16_000))[8000:].mean() <= 0.005


def test_it_follows_a_switch_that_the_frozen_model_misses():
    old, new = hawkes(1.0, [0.3], [2.0]), hawkes(0.5, [0.8], [10.0])
    before = simulated(old, 100_000)["times"]
    after = {"times": before[-1] + simulated(new, 100_000, seed=2)["times"]}
    learner, frozen = OnlineEM(old, half_life=2000), sh.track(old)
    for state in (learner, frozen):
        state.update_many(before)
    assert losses(new, learner, after).mean() <= 0.01
    assert losses(new, frozen, after).mean() > 0.5


@pytest.mark.parametrize("name", FAMILIES | PERIODIC)
def test_when_a_rush_ends_it_does_not_lose_to_the_frozen_model(name):
    model = (FAMILIES | PERIODIC)[name]
    events, learner = hurried(simulated(model, 2200), 0, 2000, 10), OnlineEM(model)
    gains = -losses(model, learner, events)
    assert gains[:2000].sum() > 100
    # It may give back its advantage of 12 nats, the margin, and the event that passes that.
    assert gains[2000:].sum() > -13 + gains[2000:].min()
    assert learner.model == model


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_each_event_is_scored_by_the_model_that_was_shown_before_it(name):
    model = FAMILIES[name]
    events, learner = hurried(simulated(model, 700), 0, 600, 10), OnlineEM(model)
    frozen, given = sh.track(model).update_many(**events), []
    for i in range(700):
        given.append(learner.model == model)
        found = learner.update_many(**cut(events, i, i + 1))
        for field in ("intensity", "log_score", "p_immigrant") if given[-1] else ():
            assert getattr(found, field)[0] == pytest.approx(getattr(frozen, field)[i], rel=1e-9)
        assert given[-1] or found.log_score[0] != frozen.log_score[i]
    assert not given[599]
    assert given[-1]


@pytest.mark.parametrize("half_life", [2000, 20_000, None])
def test_the_weight_of_an_event_halves_in_a_half_life(half_life):
    """With no kernel, the mean gap that is learnt is the weighted mean of the gaps."""
    gaps = np.random.default_rng(1).exponential(np.where(np.arange(30_017) < 27_000, 1, 1.1))
    learner = OnlineEM(sh.Model(immigration=sh.Poisson(rate=1.05)), half_life, start=0)
    learner.update_many(np.cumsum(gaps))
    weights = 2 ** (np.arange(len(gaps)) / (half_life or np.inf))
    assert 1 / learner.model.immigration.rate == pytest.approx(
        np.average(gaps, weights=weights), 2e-3
    )


def test_without_forgetting_it_is_steadier_than_with_a_short_memory():
    events = simulated(TRUTH, 400_000)
    steady, jumpy = (losses(TRUTH, OnlineEM(TRUTH, h), events)[200_000:] for h in (None, 200))
    assert steady.mean() < jumpy.mean() / 5


@pytest.mark.parametrize("name", ["hawkes", "renewal", "arma"])
def test_what_is_learnt_does_not_depend_on_the_time_unit(name):
    def learnt(unit):
        model = {
            "hawkes": hawkes(3 / unit, [0.1], [40 / unit]),
            "renewal": renewal("weibull", 1.0, 3 * unit, [0.1], [40 / unit]),
            "arma": shot_noise(1 / unit, 1.0, 3 / unit, 0.1, 40 / unit),
        }[name]
        learner = OnlineEM(model)
        learner.update_many(simulated(FAMILIES[name], 2000)["times"] * unit)
        return learner.model.branching_ratio, learner.model.mean_rate * unit

    assert learnt(1e-9) == pytest.approx(learnt(1e6), rel=1e-4)


@pytest.mark.parametrize("upset", UPSETS)
@pytest.mark.parametrize("name", ["hawkes", "renewal", "arma"])
@pytest.mark.slow
def test_it_recovers_from_an_upset(name, upset):
    model = FAMILIES[name]
    times, calm = upset_feed(model, upset, 100_000 if name == "hawkes" else 10_000, 24_000)
    learner = OnlineEM(model)
    scores = learner.update_many(times).log_score
    assert np.isfinite(scores).all()
    ideal = sh.track(model).update_many(calm).log_score
    assert (ideal[-6000:] - scores[-6000:]).mean() < 0.01
