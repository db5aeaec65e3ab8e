"""Every kind of model in every command, learner and adapter: it works, or is refused by name."""

import numpy as np
import polars as pl
import pytest
from streamhawkes.adapters.river import EventAnomaly, EventFeatures

import streamhawkes as sh
from streamhawkes.cli._app import app

from support import MODELS, arma, hawkes, typed, varying

HUMP = sh.Histogram(edges=[0, 0.5, 1], weights=[0.3, 0.2])
KINDS = {
    "hawkes": (MODELS["hawkes"], "--order 2"),
    "critical": (
        sh.Model(immigration=sh.Poisson(rate=0.02), kernel=sh.Critical(weights=[1], decays=[0.2])),
        "--kernel critical",
    ),
    "omori": (MODELS["omori"], "--kernel omori"),
    "histogram": (sh.Model(immigration=sh.Poisson(rate=0.5), kernel=HUMP), "--kernel histogram"),
    "periodic": (
        varying(sh.PeriodicRate(period=7, rates=[0.2, 2, 0, 1])),
        "--rate periodic --period 7 --bins 4",
    ),
    "renewal": (MODELS["weibull"], "--family renewal"),
    "arma": (MODELS["arma"], "--family arma"),
    "neyman-scott": (arma().model_copy(update={"kernel": None}), "--family neyman-scott"),
    "contagion": (MODELS["contagion"], "--family arma --burst-marks exponential --background"),
    "typed": (typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3]), ""),
    "marked": (
        hawkes(0.5, [0.5], [2]).model_copy(
            update={"impact": sh.Impact(form="power", coefficient=1, marks=[1, 2, 5])}
        ),
        "",
    ),
}
REFUSED = {
    (kind, job): f"online EM learns .* is {name}; .*--learn window"
    for kind, name in {
        "critical": "Critical",
        "omori": "Omori",
        "histogram": "Histogram",
        "periodic": "PeriodicRate",
    }.items()
    for job in ("run, learning online", "river")
}


def call(*args):
    """A command in this process, which saves starting one for each cell."""
    app([str(arg) for arg in args], standalone_mode=False)


def fit(model, flags, columns):
    call("fit", "e.csv", *columns, *flags.split(), "-o", "fitted.json", "--report", "r.html")
    events = sh.read_events(
        "e.csv", **{k[2:]: v for k, v in zip(*[iter(columns)] * 2, strict=True)}
    )
    gain = sh.log_likelihood(sh.load("fitted.json"), events) - sh.log_likelihood(model, events)
    assert gain > -0.01 * len(events)


def check(model, flags, columns):
    call("check", "e.csv", "--model", "m.json", *columns)


def run(learn):
    def job(model, flags, columns):
        call("run", "e.csv", "--model", "m.json", *columns, "--learn", learn, "--to", "out.csv")
        records = pl.read_csv("out.csv")[1:]
        assert len(records) == len(pl.read_csv("e.csv")) - 1
        assert records["residual"].mean() == pytest.approx(1, abs=4 / len(records) ** 0.5)
        assert records.drop("key").null_count().sum_horizontal().item() == 0

    return job


def river(model, flags, columns):
    detector, features = EventAnomaly(model=model), EventFeatures(model=model)
    for event in pl.read_csv("e.csv").head(40).to_dicts():
        score, described = detector.score_one(event), features.transform_one(event)
        detector.learn_one(event)
        features.learn_one(event)
    assert np.isfinite([score, *described.values()]).all()


JOBS = {"fit": fit, "check": check, "river": river} | {
    f"run, learning {learn}": run(learn) for learn in ("off", "online", "window")
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_model_works_or_is_refused_by_name(kind, job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, flags = KINDS[kind]
    model.save("m.json")
    call("simulate", "m.json", "--end", 500, "--seed", 1, "-o", "e.csv")
    columns = {"typed": ["--type", "type"], "marked": ["--mark", "mark"]}.get(kind, [])
    if (kind, job) in REFUSED:
        with pytest.raises(sh.StreamHawkesError, match=REFUSED[kind, job]):
            JOBS[job](model, flags, columns)
    else:
        JOBS[job](model, flags, columns)
