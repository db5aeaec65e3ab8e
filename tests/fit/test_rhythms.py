"""Each key of a fleet gets its own periodic rate, as far as its events call for. All simulated."""

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.cli._app import app

EARLY, LATE = [2.0, 0.4, 0.4, 0.2], [0.4, 0.4, 2.0, 0.2]
OPTIONS = {"per_key": True, "period": 20, "bins": 4}


def events(rates, end, seed):
    immigration = sh.Poisson(rate=sh.PeriodicRate(period=20, rates=rates))
    model = sh.Model(immigration=immigration, kernel=sh.ExpSum(weights=[0.3], decays=[5]))
    return sh.simulate(model, end, seed=seed)


def rhythm(model):
    rates = np.array(model.immigration.rate.rates)
    return rates / rates.sum()


FLEET = {f"early {k}": events(EARLY, 200, k) for k in range(8)} | {"late": events(LATE, 200, 9)}


@pytest.mark.parametrize("options", [{}, {"family": "arma", "order": 0}])
def test_a_key_peaks_when_its_events_do_and_one_with_few_when_the_fleet_does(options):
    result = sh.fit(FLEET | {"sparse": [15.0, 111.0]}, **OPTIONS, **options)
    assert result.keys["late"].source == "borrowed"
    assert rhythm(result.models["late"]).argmax() == 2
    for model in (result.models["early 0"], result.models.default):
        assert rhythm(model).argmax() == 0
    assert rhythm(result.models["sparse"])[0] > 0.25


def test_keys_that_are_alike_share_one_rhythm():
    models = sh.fit({k: events(EARLY, 200, k) for k in range(12)}, **OPTIONS).models
    # A key's 150 arrivals alone would give its busiest step's share an error of 0.04.
    assert np.std([rhythm(model)[0] for model in models.values()]) < 0.02


def test_a_step_that_was_empty_is_not_ruled_out_and_a_fixed_one_stays():
    times = {k: events([2, 0, 0.4, 0.4], 200, k) for k in range(4)}
    for model in sh.fit(times, **OPTIONS, fixed={"rates[3]": 0.3}).models.values():
        assert 1e-5 < model.immigration.rate.rates[1] < 0.05
        assert model.immigration.rate.rates[3] == 0.3


def test_each_type_of_a_key_has_its_rhythm():
    types = {
        key: np.where(times % 20 < 10, *"ab"[:: 1 if k % 2 else -1])
        for k, (key, times) in enumerate(FLEET.items())
    }
    models = sh.fit(FLEET, types=types, **OPTIONS).models
    for key, kind in (("early 0", "b"), ("early 1", "a")):
        law = models[key].immigration
        firsts = {name: rate.rates[0] for name, rate in zip(law.types, law.rates, strict=True)}
        assert firsts.pop(kind) > 5 * max(firsts.values())


@pytest.mark.parametrize("peaks", [[EARLY] * 5 + [LATE], [np.roll(EARLY, k) for k in range(4)]])
@pytest.mark.slow
def test_auto_finds_the_cycle_even_where_the_keys_peaks_cancel(peaks):
    times = {str(k): events(list(rates), 400, k) for k, rates in enumerate(peaks)}
    models = sh.fit(times, "auto", per_key=True, budget=0).models
    for model, rates in zip(models.values(), peaks, strict=True):
        rate = model.immigration.rate
        assert rate.period == pytest.approx(20, rel=0.01)
        assert rate(5 * np.arange(4) + 2.5).argmax() == np.argmax(rates)


def test_the_command_gives_each_key_its_hour_of_the_week(tmp_path):
    rng, monday = np.random.default_rng(0), np.datetime64("2024-01-01", "ms")
    peaks = {"a": 8, "b": 8, "c": 8, "d": 17}
    hours = [rng.integers(0, 21, 150) * 24 + peak + rng.random(150) for peak in peaks.values()]
    times = monday + (np.concatenate(hours) * 3.6e6).astype(int)
    pl.DataFrame({"time": times, "id": np.repeat([*peaks], 150)}).sort("time").write_csv(
        tmp_path / "e.csv"
    )
    command = f"fit {tmp_path}/e.csv --key id --per-key --period week -o {tmp_path}/models"
    app(command.split(), standalone_mode=False)
    for key, model in sh.Fleet.load(tmp_path / "models").items():
        assert rhythm(model).reshape(7, 24).sum(axis=0).argmax() == peaks[key]
