"""The fields of a record that come from the count's law, and several horizons."""

import asyncio

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh

KERNEL = sh.ExpSum(weights=[0.5], decays=[2.0])
MODELS = {
    "hawkes": sh.Model(immigration=sh.Poisson(rate=1.0), kernel=KERNEL),
    "renewal": sh.Model(immigration=sh.Renewal(law="weibull", shape=0.6, scale=0.7), kernel=KERNEL),
    "arma": sh.Model(
        immigration=sh.ShotNoise(rate=0.3, kernel=sh.ExpSum(weights=[2.5], decays=[1.3])),
        kernel=KERNEL,
    ),
}


def records(events, model, **options):
    async def collect():
        return [batch.frame async for batch in sh.Pipeline(events, model, **options).batches()]

    return pl.concat(asyncio.run(collect()))


@pytest.mark.parametrize("learn", ["off", pytest.param("online", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_the_fields_hold_their_levels_on_a_simulated_stream(name, learn):
    times, horizon = sh.simulate(MODELS[name], 8000, seed=1), 1.5
    emit = "count_q10,count_q90,p_event"
    found = records(times, MODELS[name], horizon=horizon, emit=emit, learn=learn)
    came = np.searchsorted(times, times + horizon) - np.arange(1, len(times) + 1)
    assert found["count_q90"].dtype == pl.Int64

    def excess(hits, chance):
        """In standard errors, from blocks, as neighbours' horizons overlap."""
        blocks = np.array([part.mean() for part in np.array_split(hits - chance, 40)])
        return blocks.mean() / (blocks.std() / 40**0.5 + 1e-12)

    for level in (10, 90):
        counts = found[f"count_q{level}"].to_numpy()
        assert excess(came <= counts, level / 100) > -4
        assert excess(came < counts, level / 100) < 4
    assert abs(excess(came > 0, found["p_event"].to_numpy())) < 4


def test_keys_that_learn_have_the_same_quantiles_together_as_alone():
    paths = {key: sh.simulate(MODELS["hawkes"], 60, seed=key) for key in range(3)}
    rows = sorted((time, str(key)) for key, times in paths.items() for time in times)
    events = [{"time": time, "key": key} for time, key in rows]
    together = records(events, None, key="key", emit="count_q90,p_event")
    for key, times in paths.items():
        alone = records(times, None, emit="count_q90,p_event")
        assert alone["count_q90"].null_count() < 10
        assert together.filter(key=str(key))["count_q90"].equals(alone["count_q90"])


def test_a_record_on_the_clock_counts_from_its_own_moment():
    found = records(
        [0.5, 0.7, 3.0], MODELS["hawkes"], every=1.0, horizon=4.0, emit="count_q75,p_event"
    )
    state = sh.track(MODELS["hawkes"])
    state.update_many([0.5, 0.7])
    assert found["count_q75"][1] == state.at(2.0).count_quantile(4.0, 0.75)
    assert found["p_event"][1] == pytest.approx(state.at(2.0).p_event(4.0))


@pytest.mark.parametrize(
    ("field", "words"), [("count_q100", "unknown field"), ("linear_count_q90", "a mean and no law")]
)
def test_a_quantile_that_does_not_exist_is_refused(field, words):
    with pytest.raises(sh.InputError, match=words):
        sh.Pipeline([1.0], MODELS["hawkes"], emit=field)


@pytest.mark.parametrize(
    ("name", "learn"),
    [
        ("hawkes", "off"),
        ("hawkes", "online"),
        ("renewal", "off"),
        pytest.param("arma", "online", marks=pytest.mark.slow),
    ],
)
def test_several_horizons_give_the_columns_of_a_run_with_each(name, learn):
    times, fields = sh.simulate(MODELS[name], 150, seed=1), ["expected_count", "linear_count"]
    fields += ["count_q90", "p_event", "expected_rows"]
    both = records(times, MODELS[name], horizon=(0.5, 60), emit=["intensity", *fields], learn=learn)
    assert both.columns[3:6] == ["intensity", "expected_count.0.5", "expected_count.60"]
    for horizon in (0.5, 60):
        alone = records(times, MODELS[name], horizon=[horizon], emit=fields, learn=learn)
        assert all(both[f"{field}.{horizon}"].equals(alone[field]) for field in fields)


def test_a_field_by_type_has_a_column_for_each_type_and_horizon():
    kernel = sh.MultiExpSum(weights=[[[0.2], [0.3]], [[0.5], [0.2]]], decays=[[[2.0]] * 2] * 2)
    model = sh.Model(immigration=sh.MultiPoisson(types=("a", "b"), rates=(1, 2)), kernel=kernel)
    found = records([{"time": 1.0, "type": "a"}], model, type="type", horizon="1, 60")
    state = sh.track(model)
    state.update(1.0, "a")
    assert found["expected_count.b.60"][0] == pytest.approx(state.expected_count_by_type(60)["b"])
    assert {"p_next.a", "expected_count.a.1", "linear_count.1"} <= set(found.columns)


def test_a_restart_may_add_a_horizon_and_goes_on_with_several(tmp_path):
    times, file = sh.simulate(MODELS["renewal"], 200, seed=1), tmp_path / "times.csv"
    options = {"emit": "linear_count,count_q90", "checkpoint": tmp_path / "state"}
    whole = records(times, MODELS["renewal"], horizon=(1, 5), emit=options["emit"])
    for horizon, first, last in [(1, 0, 100), ((1, 5), 100, 200), ((1, 5), 200, 300)]:
        file.write_text("".join(f"{time!r}\n" for time in times[:last].tolist()))
        found = records(file, MODELS["renewal"], horizon=horizon, **options)
        assert len(found) == last - first
    for name in ("linear_count.1", "linear_count.5", "count_q90.5"):
        np.testing.assert_allclose(found[name], whole[name][200:300], rtol=1e-6)


@pytest.mark.parametrize("horizon", [(), (1, -1), "1,,2", "soon", (1, None)])
def test_a_horizon_that_is_no_length_of_time_is_refused(horizon):
    with pytest.raises(sh.InputError, match="horizon is"):
        sh.Pipeline([1.0], MODELS["hawkes"], horizon=horizon)
