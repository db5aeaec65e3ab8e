"""A fit drops nothing that it was given: an initial model's form, edges, or a time zone."""

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.model import LinearPredictor

from support import hawkes, typed

TWO = sh.ExpSum(weights=[0.2, 0.2], decays=[1.0, 20.0])
CYCLE = sh.PeriodicRate(period=10, phase=1, rates=[0.5, 2, 1])
BURST = sh.ExpSum(weights=[1], decays=[9])
IMPACT = sh.Impact(form="linear", coefficient=1, marks=[1, 2])
MODELS = {
    "order": sh.Model(immigration=sh.Poisson(rate=1), kernel=TWO),
    "poisson": sh.Model(immigration=sh.Poisson(rate=1)),
    "periodic": sh.Model(immigration=sh.Poisson(rate=CYCLE), kernel=TWO),
    "piecewise": sh.Model(
        immigration=sh.Poisson(rate=sh.PiecewiseRate(edges=[0, 30, 200], rates=[2, 1]))
    ),
    "omori": sh.Model(
        immigration=sh.Poisson(rate=1), kernel=sh.Omori(weight=0.4, exponent=2, offset=0.1)
    ),
    "spline": sh.Model(
        immigration=sh.Poisson(rate=1), kernel=sh.Spline(edges=[0, 1, 3], weights=[0.2, 0.2])
    ),
    "renewal": sh.Model(immigration=sh.Renewal(law="gamma", shape=3, scale=0.4), kernel=TWO),
    "neyman-scott": sh.Model(immigration=sh.ShotNoise(rate=0.5, kernel=BURST, observed=False)),
    "bursts": sh.Model(immigration=sh.ShotNoise(rate=0.5, kernel=TWO)),
}
TIMES = sh.simulate(MODELS["periodic"], 200, seed=1)


def form(value):
    if isinstance(value, dict):
        return {
            name: item if name in ("edges", "period", "phase") else form(item)
            for name, item in value.items()
        }
    return len(value) if isinstance(value, list) else isinstance(value, float) or value


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_fit_keeps_the_form_of_its_initial_model(model):
    found = sh.fit(sh.simulate(model, 200, seed=1), initial=model, max_iterations=3, seed=1).model
    assert found != model
    assert form(found.to_dict()) == form(model.to_dict())


def test_what_the_call_names_wins_even_if_it_is_the_default():
    found = sh.fit(TIMES, initial=MODELS["periodic"], rate="constant").model
    assert isinstance(found.immigration.rate, float)
    assert len(found.kernel.decays) == 2
    assert sh.fit(TIMES, "hawkes", initial=MODELS["renewal"]).model.immigration.kind == "poisson"
    assert sh.fit(TIMES, initial=MODELS["spline"], kernel="exp-sum").model.kernel.kind == "exp-sum"
    found = sh.fit(TIMES, initial=MODELS["periodic"], order=1, bins=2).model
    assert (len(found.kernel.decays), len(found.immigration.rate.rates)) == (1, 2)
    held = sh.fit(TIMES, initial=MODELS["order"], fixed={"decays[0]": 1.0}).model
    assert len(held.kernel.decays) == 2


def test_types_hours_a_bandwidth_and_an_impact_are_kept():
    model = typed([0.3, 0.2], np.full((2, 2, 2), 0.1), [1, 9])
    kinds = np.resize(model.types, len(TIMES))
    assert np.shape(sh.fit(TIMES, types=kinds, initial=model).model.kernel.weights) == (2, 2, 2)
    first = sh.fit(TIMES + 3600, hours="00:30-12:00", rate="smooth", bandwidth=50).model
    again = sh.fit(TIMES + 3600, initial=first).model
    assert (again.clock, again.immigration.rate.bandwidth) == (first.clock, 50)
    marked = MODELS["order"].model_copy(update={"impact": IMPACT})
    assert sh.fit(TIMES, marks=1 + TIMES % 1, initial=marked).model.impact.form == "linear"


def test_what_cannot_be_kept_is_warned_of():
    model = hawkes(1, [0.3], [2]).model_copy(update={"impact": IMPACT})
    model = model.with_linear(LinearPredictor.from_kernel(1.0, [0.1], support=1.0))
    warnings = " ".join(sh.fit(TIMES, initial=model).warnings)
    assert "no linear predictor" in warnings
    assert "no impact" in warnings
    coarse = sh.fit(np.floor(TIMES), initial=MODELS["spline"], ties="rounded", max_iterations=1)
    assert "form is not kept" in coarse.warnings[-1]


@pytest.mark.parametrize("start", [34_200, 1_700_000_000])
@pytest.mark.parametrize("shift", ["as in the file", "since the first event"])
def test_edges_mean_the_same_when_the_reader_knows_the_unit(start, shift, tmp_path):
    (tmp_path / "e.csv").write_text("time\n" + "".join(f"{start + t:.5f}\n" for t in TIMES))
    events = sh.read_events(tmp_path / "e.csv", time_unit="s")
    edges = np.array([0, 50, 200]) + (start if shift == "as in the file" else 0)
    rate = sh.fit(events, rate="piecewise", bins=edges).model.immigration.rate
    assert rate.edges == pytest.approx(start + np.array([0, 50, 200]), rel=0, abs=TIMES[0] + 1e-3)


def test_dates_as_edges_fall_on_those_dates_in_open_time():
    rng, monday = np.random.default_rng(1), np.datetime64("2024-03-04T09:00", "ms")
    days = [day * 86_400 + rng.uniform(0, 3600, count) for day, count in enumerate([50, 50, 200])]
    times = monday + (np.sort(np.concatenate(days)) * 1000).astype(int)
    edges = monday + np.array([0, 2, 3], "timedelta64[D]")
    result = sh.fit(times, order=0, rate="piecewise", bins=edges, hours="09:00-10:00")
    assert result.model.immigration.rate.rates == pytest.approx([50 / 3600, 200 / 3600], rel=0.05)


def test_a_step_beyond_the_events_is_warned_of():
    result = sh.fit(TIMES, rate="piecewise", bins=[0, 100, 1000, 2000])
    assert "outside the observed time" in result.warnings[-1]


def test_auto_finds_a_daily_cycle_in_the_zone_that_it_was_given():
    rate = sh.PeriodicRate(period=86_400, rates=[1e-4, 1e-4, 2e-3, 5e-4])
    seconds = sh.simulate(sh.Model(immigration=sh.Poisson(rate=rate)), 20 * 86_400, seed=1)
    times = np.datetime64("2024-01-01", "ms") + (seconds * 1000).astype(int)
    model = sh.fit(times, "auto", time_zone="Etc/GMT+6", budget=0, correct=False).model
    assert model.clock.time_zone == "Etc/GMT+6"
    assert model.immigration.rate(9 * 3600) == pytest.approx(2e-3, rel=0.3)


def test_an_initial_model_in_milliseconds_serves_dated_events():
    milliseconds = 1_700_000_000_000 + np.unique((TIMES * 1000).astype(int))
    initial = sh.fit(milliseconds, period=10_000, bins=3).model
    found = sh.fit(milliseconds.astype("datetime64[ms]"), initial=initial).model
    assert found.immigration.rate.period == pytest.approx(10)
