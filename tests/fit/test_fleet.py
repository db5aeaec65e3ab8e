"""A model for each key: busy keys alone, and sparse ones with help from the others."""

import json

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.report import write_report

from naive_learn import simulated, typed
from support import MODELS, first_events, hawkes, renewal

BUSY = [hawkes(2.0, [0.3], [20.0]), hawkes(0.5, [0.8], [1.0]), hawkes(5.0, [0.55], [200.0])]


def fleet_of(seed, busy=3000):
    rng = np.random.default_rng(seed)
    truths = dict(enumerate(BUSY))
    truths |= {k: hawkes(0.02 * rng.lognormal(0, 0.5), [0.5], [0.5]) for k in range(3, 33)}
    counts = [busy] * 3 + rng.integers(15, 61, 30).tolist()
    times = {k: first_events(truth, counts[k], 100 * seed + k) for k, truth in truths.items()}
    return truths, times


def loss(truth, model):
    later = first_events(truth, 5000, 999)
    return (sh.log_likelihood(truth, later) - sh.log_likelihood(model, later)) / len(later)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_busy_keys_get_their_own_dynamics_and_sparse_ones_a_sane_model(seed):
    truths, times = fleet_of(seed)
    result = sh.fit(times, per_key=True)
    losses = [loss(truth, result.models[str(key)]) for key, truth in truths.items()]
    assert max(losses[:3]) < 0.005
    assert np.mean(losses[3:]) < 0.03
    assert [row.source for row in result.keys.values()] == ["alone"] * 3 + ["borrowed"] * 30
    assert result.models["0"] == sh.fit(times[0]).model
    assert loss(hawkes(0.02, [0.5], [0.5]), result.models.default) < 0.03


def test_the_time_unit_does_not_matter():
    times = fleet_of(0, busy=200)[1]
    one, other = (
        sh.fit({key: part * unit for key, part in times.items()}, per_key=True).models["7"]
        for unit in (1, 1e6)
    )
    assert other.branching_ratio == pytest.approx(one.branching_ratio, abs=0.01)
    assert other.kernel.decays[0] * 1e6 == pytest.approx(one.kernel.decays[0], rel=0.02)


def test_a_key_that_cannot_be_fitted_gets_the_default_and_a_reason(tmp_path):
    times = fleet_of(1, busy=300)[1] | {"lone": [3.0], "unsorted": [2.0, 1.0], "<b>": [1, np.nan]}
    result = sh.fit(times, per_key=True)
    for key, reason in {"lone": "no event after", "unsorted": "sort", "<b>": "finite"}.items():
        assert result.keys[key].source == "default"
        assert reason in result.keys[key].notes[0]
        assert key not in result.models
    assert "default" in "".join(result.summary().splitlines()[3:9])
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["keys"]["lone"]["events"] == 1
    write_report(result, tmp_path / "fleet.html")
    page = (tmp_path / "fleet.html").read_text()
    assert "&lt;b&gt;" in page.partition("side by side")[0]
    assert page.count("<svg") == 2
    with pytest.raises(sh.InputError, match="none of the 2 keys can be fitted"):
        sh.fit({"a": [1.0], "b": [2.0]}, per_key=True)
    with pytest.raises(sh.InputError, match="needs events by key"):
        sh.fit([1.0, 2.0, 3.0], per_key=True)


def test_a_check_finds_the_key_that_has_changed():
    truths = {f"k{k}": hawkes(1.0 + k, [0.5], [5.0]) for k in range(6)}
    times = {key: first_events(truth, 800, 5) for key, truth in truths.items()}
    times |= {"k2": times["k2"] * 3, "new": times["k0"]}
    checked = sh.check_fleet(truths, times)
    assert [key for key, row in checked.keys.items() if row.odd] == ["k2"]
    assert checked.keys["new"].source == "none"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (hawkes(0.5, [0.3, 0.3], [0.5, 20.0]), {"order": 2}),
        (MODELS["poisson"], {"order": 0}),
        (renewal("weibull", 2.0, 1.0, [0.4], [8.0]), {"family": "renewal"}),
        (MODELS["arma"], {"family": "arma"}),
        (hawkes(0.5, [0.5], [2.0]), {"fixed": {"decays": [2.0]}}),
        (hawkes(0.5, [0.5], [2.0]), {"kernel": "omori"}),
        (typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [4.0]), {}),
    ],
    ids=["order 2", "poisson", "renewal", "arma", "fixed", "omori", "typed"],
)
def test_every_family_borrows(truth, options):
    events = {key: simulated(truth, 60, key) for key in range(15)}
    columns = {name: {key: table[name] for key, table in events.items()} for name in events[0]}
    result = sh.fit(**columns, **options, per_key=True)
    later = simulated(truth, 3000, 99)
    scores = [sh.log_likelihood(model, **later) for model in result.models.values()]
    assert (sh.log_likelihood(truth, **later) - np.mean(scores)) / 3000 < 0.05
    if "fixed" in options:
        assert {model.kernel.decays for model in result.models.values()} == {(2.0,)}


def test_a_key_with_one_burst_is_not_taken_for_a_busy_one():
    times = {k: sh.simulate(hawkes(0.002 * (1 + k), [0.5], [0.5]), 5000, seed=k) for k in range(20)}
    models = sh.fit(times | {"burst": 2000 + np.arange(12) / 2}, per_key=True).models
    assert models["burst"].mean_rate < 0.02
