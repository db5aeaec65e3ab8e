"""Fitting a correction, choosing it, and learning it."""

import pickle

import numpy as np
import pytest

import streamhawkes as sh

from feeds import records_of
from support import first_events, hawkes

PLAIN = hawkes(1.0, [0.5], [2.0])


def odd_gaps(count, seed):
    """Events whose gaps are regular, and each close to the last, as in none of the families."""
    noise, logs = np.random.default_rng(seed).normal(0, 0.4, count), [0.0]
    for shock in noise:
        logs.append(0.7 * logs[-1] + shock)
    truth = -np.log(0.4 * np.sqrt(2 * np.pi)) - (noise / 0.4) ** 2 / 2 - logs[1:]
    return np.cumsum(np.exp(logs)), truth


def scores(state, *events):
    return state.update_many(*events).log_score


@pytest.mark.slow
def test_it_gains_most_of_what_the_base_misses_in_any_time_unit():
    times, truth = odd_gaps(6000, 0)
    result = sh.fit(times[:3000], order=0, correct=True)
    ours, base = (
        scores(sh.track(m), times)[3000:].mean() for m in (result.model, result.model.base)
    )
    assert ours - base > 0.9 * (truth[2999:].mean() - base)
    assert result.correction_gain[0] == pytest.approx(
        ours - base, abs=4 * result.correction_gain[1]
    )
    assert result.model.base == sh.fit(times[:3000], order=0).model
    assert result.log_likelihood == pytest.approx(sh.log_likelihood(result.model, times[:3000]))
    assert "has a correction" in result.summary()
    other = sh.fit(1000 * times[:3000], order=0, correct=True).model.correction
    np.testing.assert_allclose(other.weights, result.model.correction.weights, atol=1e-4)


@pytest.mark.slow
def test_it_learns_which_type_follows_which_and_after_what_gap():
    gaps = np.random.default_rng(1).exponential(1, 4000)
    times, types = np.cumsum(gaps), np.array(["a", "b"])[np.cumsum(gaps > 0.7) % 2]
    model = sh.fit(times[:2000], types=types[:2000], order=0, correct=True).model
    ours, base = (scores(sh.track(m), times, types)[2000:].mean() for m in (model, model.base))
    assert ours - base > 0.8 * np.log(2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_it_costs_next_to_nothing_on_plain_hawkes_events(seed):
    times = first_events(PLAIN, 25_000, seed)
    model = sh.fit(times[:5000], correct=True).model
    base, ours = (scores(sh.track(m), times)[5000:].mean() for m in (model.base, model))
    assert base - ours < 0.002


@pytest.mark.slow
def test_auto_takes_it_only_where_it_helps():
    odd, plain = odd_gaps(600, 2)[0], first_events(PLAIN, 2000, 4)
    assert sh.fit(odd, "auto", budget=0).model.correction is not None
    assert sh.fit(odd, "auto", budget=0, correct=False).model.correction is None
    assert sh.fit(plain, "auto", budget=0).model.correction is None


@pytest.mark.slow
def test_a_fit_from_a_corrected_model_keeps_its_form():
    times = odd_gaps(300, 3)[0]
    model = sh.fit(times, order=0, correct=True).model
    assert sh.fit(times, order=0, initial=model).model.correction is not None


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (50, {}, "too few events: 49 gaps"),
        (200, {"per_key": True}, "`correct` cannot go with `per_key`"),
        (200, {"ties": "rounded"}, "`correct` cannot go with `ties"),
        (200, {"correct": "no"}, "give True or False"),
    ],
)
def test_what_cannot_be_corrected_is_refused_by_name(count, options, words):
    times = first_events(PLAIN, count, 0)
    with pytest.raises(sh.InputError, match=words):
        sh.fit({"key": times}, **{"correct": True} | options)


@pytest.fixture(scope="module")
def model():
    return sh.fit(first_events(PLAIN, 5000, 5), correct=True).model


@pytest.mark.slow
def test_learning_does_not_lose_to_the_frozen_model_when_that_is_right(model):
    times = first_events(PLAIN, 10_000, 6)
    assert (scores(sh.track(model), times) - scores(sh.OnlineEM(model), times)).mean() < 0.002


def test_learning_finds_a_law_that_the_fit_never_saw(model):
    (times, truth), learner = odd_gaps(5000, 7), sh.OnlineEM(model)
    ours, plain = (scores(em, times)[2500:].mean() for em in (learner, sh.OnlineEM(model.base)))
    assert ours - plain > 0.8 * (truth[2499:].mean() - plain)
    assert scores(sh.track(learner.model), times)[2500:].mean() > (ours + plain) / 2


def test_a_learner_scores_each_event_by_its_last_forecast_however_they_are_cut(model):
    times, learner = odd_gaps(300, 8)[0], sh.OnlineEM(model)
    whole = sh.OnlineEM(model).update_many(times)
    learner.update(times[0])
    for n, time in enumerate(times[1:], 1):
        assert learner.compensator(time) == pytest.approx(whole.residual[n])
        assert scores(learner, [time])[0] == pytest.approx(whole.log_score[n])
        learner = pickle.loads(pickle.dumps(learner)) if n % 100 == 0 else learner
    assert learner.model.correction != model.correction


@pytest.mark.parametrize("learn", ["online", "window"])
async def test_a_pipeline_learns_it_and_goes_on_from_a_checkpoint(model, learn, tmp_path):
    times, options = odd_gaps(1200, 9)[0], {"learn": learn, "emit": "default,log_score"}
    records = await records_of(times, model, **options)
    gained = np.mean([record["log_score"] for record in records[600:]])
    assert gained > scores(sh.OnlineEM(model.base), times)[600:].mean() + 0.2
    for count, name in ((700, "out"), (1201, "out"), (1201, "calm")):
        (tmp_path / "in.csv").write_text("".join(f"{cell}\n" for cell in ["time", *times[:count]]))
        pipeline = sh.Pipeline(tmp_path / "in.csv", model, **options, checkpoint=tmp_path / name)
        await pipeline.run(tmp_path / f"{name}.jsonl")
    assert (tmp_path / "out.jsonl").read_text() == (tmp_path / "calm.jsonl").read_text()


@pytest.mark.slow
def test_types_that_tie_add_no_residuals_and_realisations_are_joined():
    rng = np.random.default_rng(10)
    times = [np.repeat(np.cumsum(rng.exponential(1, 100)), 2) for _ in range(2)]
    ends = [part[-1] + 1 for part in times]
    result = sh.fit(times, types=[["a", "b"] * 100] * 2, end=ends, order=0, correct=True)
    residuals = result.goodness_of_fit().residuals
    assert len(residuals) == 198
    assert residuals.min() > 0


def test_a_held_out_gain_that_chance_can_give_leaves_the_correction_at_zero():
    # On these events the best penalty gains about 2 held-out nats.
    truth = sh.Model(
        immigration=sh.Poisson(rate=0.5), kernel=sh.ExpSum(weights=[0.4, 0.2], decays=[2, 50])
    )
    result = sh.fit(sh.simulate(truth, 24_000, seed=8)[:5000], order=2, correct=True)
    assert not np.any(result.model.correction.weights)
