"""What several test files share."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import streamhawkes as sh

ROOT = Path(__file__).resolve().parent.parent

CHECK_EVENTS = [0.4, 0.55, 0.9, 2.6, 2.7, 2.75, 3.4, 5.1]


def real_data(name):
    """The path of a real data file. They may not be redistributed, so the test skips without it."""
    path = Path(os.environ.get("STREAMHAWKES_DATA", ROOT / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project, and is not in STREAMHAWKES_DATA")
    return path


def snippets(page):
    """The Python on a page of the docs, as one program."""
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def hawkes(rate, weights, decays):
    kernel = sh.ExpSum(weights=weights, decays=decays)
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel)


def random_hawkes(seed, order):
    """A stationary model whose decays lie across eight decades."""
    rng = np.random.default_rng(seed)
    decays = 10 ** rng.uniform(-4, 4, order)
    if order > 1:
        decays[:2] = 1e-4, 1e4
    weights = rng.dirichlet(np.ones(order)) * rng.uniform(0.2, 0.95)
    return hawkes(10 ** rng.uniform(-2, 1), weights, decays)


def first_events(model, count, seed):
    return sh.simulate(model, end=2 * count / model.immigration.mean_rate, seed=seed)[:count]


def assert_mean(draws, expected, errors=4.0):
    """The draws' mean is within so many standard errors of what is expected."""
    draws = np.asarray(draws, float)
    # Draws that all happen to be equal still leave room for a rare other value.
    error = draws.std() / len(draws) ** 0.5 or 1 / len(draws)
    assert draws.mean() == pytest.approx(expected, abs=errors * error)


def command(*args):
    return [sys.executable, "-m", "streamhawkes", *map(str, args)]


def cli(*args, **options):
    """Run the command line in a process of its own."""
    return subprocess.run(command(*args), capture_output=True, text=True, timeout=300, **options)


def renewal(law, shape, scale, weights=(0.5,), decays=(3.0,)):
    kernel = sh.ExpSum(weights=weights, decays=decays) if weights else None
    return sh.Model(immigration=sh.Renewal(law=law, shape=shape, scale=scale), kernel=kernel)


def varying(rate):
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=sh.ExpSum(weights=[0.5], decays=[3]))


def arma(**options):
    burst = sh.ExpSum(weights=[2.5], decays=[1.3])
    immigration = sh.ShotNoise(rate=0.2, kernel=burst, **options)
    return sh.Model(immigration=immigration, kernel=sh.ExpSum(weights=[0.4], decays=[6]))


MODELS = {
    "arma": arma(),
    "contagion": arma(marks="exponential", observed=False, background=0.1),
    "weibull": renewal("weibull", 0.5, 1.0),
    "gamma": renewal("gamma", 3.0, 0.5, [0.3, 0.3], [0.5, 20]),
    "lognormal": renewal("lognormal", 1.2, 0.8),
    "regular": renewal("weibull", 12.0, 1.5, None),
    "piecewise": varying(sh.PiecewiseRate(edges=[0, 11, 30, 50, 52], rates=[0.3, 2, 0.1, 0.8])),
    "periodic": varying(sh.PeriodicRate(period=7, phase=1, rates=[0.2, 2, 0, 1])),
    "poisson": sh.Model(immigration=sh.Poisson(rate=0.7)),
    "hawkes": hawkes(0.5, [0.4, 0.2], [2.0, 50.0]),
    "omori": sh.Model(
        immigration=sh.Poisson(rate=0.5), kernel=sh.Omori(weight=0.6, exponent=1.4, offset=0.05)
    ),
}
"""One model of each kind, for the tests that hold for all."""


def ogata():
    """Ogata's earthquakes, with their one tie parted as the published fits have it."""
    times = np.loadtxt(real_data("ogata_quakes.csv"), delimiter=",", skiprows=1)[:, 0]
    times[212:214] += [-1 / 2880, 1 / 2880]
    return times


def assert_recovers(result, **true):
    """Each named estimate is within four standard errors of the truth, and that says something."""
    for name, values in true.items():
        found = [n for n in result.parameters if n.partition("[")[0] == name]
        for parameter, wanted in zip(found, np.atleast_1d(values), strict=True):
            error = result.standard_errors[parameter]
            assert result.parameters[parameter] == pytest.approx(wanted, abs=4 * error)
            assert error < wanted / 2


def typed(rates, weights, decays):
    """A model whose types are named a, b, c, ..."""
    immigration = sh.MultiPoisson(types=list("abcdefghij"[: len(rates)]), rates=rates)
    return sh.Model(immigration=immigration, kernel=sh.MultiExpSum(weights=weights, decays=decays))


def book(rates=None, coefficient=0.7, decays=((2, 10), (0.7, 4))):
    """Two types with marks, by default at periodic rates that are out of step."""
    if rates is None:
        cycles = [0.2, 1.2, 0.0, 0.5], [0.6, 0.1, 0.3, 0.2]
        rates = [sh.PeriodicRate(period=7, phase=1, rates=cycle) for cycle in cycles]
    impact = sh.Impact(form="power", coefficient=coefficient, marks=[1, 2, 5, 9])
    model = typed(rates, [[0.3, 0.25], [0.4, 0.15]], decays)
    return sh.Model.model_validate({**dict(model), "impact": impact if coefficient else None})
