"""A corrected model is a law, and its states, forecasts and simulations all follow it."""

import json
import math
import pickle
from functools import cache

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats

import streamhawkes as sh
from streamhawkes.model import dynamics_of

import naive_correction as naive
from feeds import keyed, records_of
from support import MODELS, assert_mean, hawkes, typed

IMPACT = sh.Impact(form="power", coefficient=1, marks=[1, 2, 5])
BASES = {name: MODELS[name] for name in ("poisson", "hawkes", "weibull", "arma", "periodic")} | {
    "typed": typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3]),
    "marked": hawkes(0.5, [0.5], [2]).model_copy(update={"impact": IMPACT}),
}
KINDS = {name: naive.corrected(base) for name, base in BASES.items()}
each_kind = pytest.mark.parametrize("kind", KINDS)


def labelled(events, rows=slice(None)):
    """Simulated events as the arguments of `update_many`."""
    if isinstance(events, np.ndarray):
        return events[rows], None, None
    types = None if events.codes is None else np.array(events.type_names)[events.codes][rows]
    return events.times[rows], types, None if events.marks is None else events.marks[rows]


@cache
def drawn(kind):
    return sh.simulate(BASES[kind], 300, seed=1)[:60]


def followed(kind):
    state = sh.track(KINDS[kind], 0)
    state.update_many(*labelled(drawn(kind)))
    return state


@each_kind
def test_scores_are_those_of_the_definition(kind):
    times, types, marks = labelled(drawn(kind))
    found = sh.track(KINDS[kind], 0).update_many(times, types, marks)
    expected = naive.scores(KINDS[kind], times, types, marks)
    np.testing.assert_allclose([found.residual, found.log_score], expected, rtol=1e-6, atol=1e-8)
    value = sh.log_likelihood(KINDS[kind], times, 0, times[-1] + 2, types=types, marks=marks)
    assert value == pytest.approx(expected[1].sum() - followed(kind).compensator(times[-1] + 2))


@each_kind
def test_a_correction_of_zeros_changes_no_score(kind):
    models = BASES[kind], naive.corrected(BASES[kind], size=0)
    scores = [sh.track(model).update_many(*labelled(drawn(kind))).log_score for model in models]
    np.testing.assert_allclose(*scores, atol=1e-12)


@each_kind
@pytest.mark.parametrize("silence", [0, 0.4])
def test_the_density_integrates_to_one_and_gives_the_forecasts(kind, silence):
    state = followed(kind)
    state = state.at(state.time + silence)
    logs, step = np.linspace(-24, 7, 200_000, retstep=True)
    waits = np.exp(logs)
    masses = state.intensity(state.time + waits) * state.survival(waits) * waits * step
    assert masses.sum() == pytest.approx(1, abs=3e-4)
    assert state.expected_wait() == pytest.approx(
        masses @ waits, rel=1e-2 if kind == "periodic" else 2e-3
    )
    assert masses[waits < state.wait_quantile(0.7)].sum() == pytest.approx(0.7, abs=3e-4)
    assert masses[waits < 0.3].sum() == pytest.approx(state.p_event(0.3), abs=3e-4)
    assert sum(state.at(state.time + 0.1).intensity_parts().values()) == pytest.approx(
        state.intensity(state.time + 0.1)
    )
    label = ["a"] if kind == "typed" else None, [2.0] if kind == "marked" else None
    height = state.at(state.time + 0.2).intensity_by_type()["a"] if label[0] else None
    density = (height or state.intensity(state.time + 0.2)) * state.survival(0.2)
    assert state.update_many([state.time + 0.2], *label).log_score[0] == pytest.approx(
        math.log(density)
    )


def test_the_next_types_chances_are_the_integrals_of_their_densities():
    state, edges = followed("typed"), np.r_[0, np.geomspace(1e-4, 100, 400)]
    each = [state.at(state.time + u).intensity_by_type() for u in (edges[1:] + edges[:-1]) / 2]
    chance = -np.diff(state.survival(edges)) @ [rates["a"] / sum(rates.values()) for rates in each]
    expected = {"a": chance, "b": 1 - chance}
    assert state.next_type_probabilities() == pytest.approx(expected, abs=2e-3)


def test_types_that_tie_see_the_intensities_from_before_them():
    state = followed("typed")
    time = state.time + 0.3
    before, spent = state.at(time).intensity_by_type(), state.compensator(time)
    scores = [state.update_many([time], [name]).log_score[0] for name in "ba"]
    assert scores == pytest.approx([math.log(before["b"]) - spent, math.log(before["a"])])


@each_kind
def test_no_score_depends_on_a_later_event_or_on_a_pickle_between(kind):
    whole = sh.track(KINDS[kind]).update_many(*labelled(drawn(kind))).log_score
    state, parts = sh.track(KINDS[kind]), []
    for rows in (slice(1), slice(1, 2), slice(2, 37), slice(37, None)):
        parts.append(state.update_many(*labelled(drawn(kind), rows)).log_score)
        state = pickle.loads(pickle.dumps(state))
    np.testing.assert_allclose(np.concatenate(parts), whole, rtol=1e-12)


@pytest.mark.parametrize("kind", ["hawkes", "weibull", "typed", "marked"])
@pytest.mark.slow
def test_a_simulation_has_unit_exponential_residuals_and_its_base_has_not(kind):
    events = sh.simulate(KINDS[kind], 5000 if kind == "typed" else 1500, seed=2)
    found, base = (sh.goodness_of_fit(model, events, 0) for model in (KINDS[kind], BASES[kind]))
    assert min(found.ks_p_value, found.ljung_box_p_value) > 0.002
    assert base.ks_p_value < 1e-3
    if kind == "typed":
        state, misses = sh.track(KINDS[kind], 0), []
        for time, name in zip(*labelled(events[:500])[:2], strict=True):
            heights = state.at(time).intensity_by_type()
            misses.append((name == "a") - heights["a"] / sum(heights.values()))
            state.update(time, name)
        assert_mean(misses, 0)


@pytest.mark.slow
async def test_alerts_hold_their_rate():
    model, rate = KINDS["hawkes"], 0.05
    times = sh.simulate(model, 6000, seed=3)
    alerts = [
        record["alert"] for record in await records_of(times, model, alert_rate=rate, emit="alert")
    ]
    assert_mean([alert == "silence" for alert in alerts], rate / 2)
    # Bursts come in runs, so they are counted in blocks.
    bursts = np.array_split([alert == "burst" for alert in alerts], 50)
    assert_mean([block.mean() for block in bursts], rate / 2)
    plain = await records_of(times, model.base, alert_rate=rate, emit="residual")
    assert stats.kstest([record["residual"] for record in plain[1:]], "expon").pvalue < 1e-6


@pytest.mark.parametrize("kind", ["hawkes", "weibull"])
async def test_a_pipeline_gives_each_key_what_its_own_state_does(kind):
    frame, options = keyed(3, 30), {"key": "id", "emit": "default,wait_q90,p_event", "horizon": 2}
    for every in (None, 5):
        records = await records_of(frame, KINDS[kind], every=every, **options)
        assert len(records) > 9
        for record in records[::3]:
            state = sh.track(KINDS[kind])
            state.update_many(frame.filter(id=record["key"])["time"][: record["seq"]].to_numpy())
            state = state.at(record["time"])
            asked = state.expected_wait(), state.wait_quantile(0.9), state.p_event(2)
            found = [record[name] for name in ("expected_wait", "wait_q90", "p_event")]
            assert found == pytest.approx(asked)


def test_a_simulation_far_past_its_limit_is_refused_at_once():
    with pytest.raises(sh.EventLimitError, match="max_events"):
        sh.simulate(KINDS["hawkes"], 1e12)


def test_counts_are_the_bases():
    base = sh.track(BASES["hawkes"], 0)
    base.update_many(drawn("hawkes"))
    assert followed("hawkes").expected_count(3) == base.expected_count(3)
    assert followed("hawkes").count_interval(3) == base.count_interval(3)


def test_what_cannot_allow_for_a_correction_says_so(caplog):
    model = KINDS["hawkes"]
    for ask in (sh.moments, lambda asked: sh.simulate_labelled(asked, 10, seed=1)):
        caplog.clear()
        ask(model.base)
        assert "correction" not in caplog.text
        ask(model)
        assert "cannot allow for the model's correction" in caplog.text
    for ask in (
        lambda: sh.particle_likelihood(KINDS["arma"], drawn("hawkes")),
        lambda: sh.goodness_of_fit(model, drawn("hawkes").round(), ties="rounded"),
    ):
        caplog.clear()
        ask()
        assert "cannot allow for the model's correction" in caplog.text
    with pytest.raises(sh.ModelError, match=r"correction.*base"):
        followed("typed").expected_wait_by_type()


def test_the_file_keeps_it_and_a_model_without_one_is_stored_as_before(tmp_path):
    model = KINDS["typed"]
    model.save(tmp_path / "m.json")
    assert sh.load(tmp_path / "m.json") == model
    assert (model.to_dict()["format"], model.base.to_dict()["format"]) == (2, 1)
    assert list(json.loads(dynamics_of(model.base))) == [
        "immigration",
        "kernel",
        "impact",
        "linear",
    ]
    assert len({dynamics_of(m) for m in (model, model.base, naive.corrected(model.base, 1))}) == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"edges": [1, 2]}, "a row of weights for each bin"),
        ({"edges": [1, 2, 2, 3, 4]}, "must rise"),
        ({"weights": [[0]] * 6}, "needs 33 features"),
        ({"scales": [1]}, "one scale for each centre"),
        ({"type_weights": [[], []]}, "a row for each type"),
    ],
)
def test_a_correction_of_the_wrong_shape_is_refused(change, words):
    with pytest.raises(ValidationError, match=words):
        sh.Correction(**dict(KINDS["hawkes"].correction) | change)


@pytest.mark.parametrize("kind", ["typed", "marked"])
def test_a_correction_for_other_labels_is_refused(kind):
    with pytest.raises(ValidationError, match="correction"):
        BASES[kind].with_correction(KINDS["hawkes"].correction)


@pytest.mark.slow
def test_a_correction_that_explodes_is_stopped_long_before_the_limit():
    model = KINDS["hawkes"]
    weights = np.zeros_like(model.correction.weights)
    weights[:, 0] = 3.0
    correction = sh.Correction(**dict(model.correction) | {"weights": weights.tolist()})
    with pytest.raises(sh.EventLimitError, match=r"run away after [123]0,000 events"):
        sh.simulate(model.model_copy(update={"correction": correction}), 1e5, seed=1)
