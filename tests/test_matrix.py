"""Every kind of model in every command, learner and adapter: it works, or is refused by name."""

import asyncio
import json
from pathlib import Path
from uuid import uuid4

import numpy as np
import polars as pl
import pytest
from streamhawkes.adapters.river import EventAnomaly, EventFeatures

import streamhawkes as sh
from streamhawkes.cli._app import app

from brokers import Broker
from feeds import Live, lines
from naive_correction import corrected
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
CYCLES = [sh.PeriodicRate(period=7, rates=own) for own in ([0.1, 1, 0.3], [0.5, 0.1, 0.2])]
KINDS["typed-marked"] = (
    KINDS["typed"][0].model_copy(update={"impact": KINDS["marked"][0].impact}),
    "",
)
KINDS["typed-periodic"] = (
    typed(CYCLES, [[0.3, 0.1], [0.2, 0.3]], [3]),
    "--rate periodic --period 7 --bins 3",
)
KINDS["typed-marked-periodic"] = (
    KINDS["typed-periodic"][0].model_copy(update={"impact": KINDS["marked"][0].impact}),
    KINDS["typed-periodic"][1],
)
SLOPES = [sh.PiecewiseRate(edges=[0, 200, 500], rates=own) for own in ([0.4, 0.6], [0.3, 0.2])]
KINDS["typed-piecewise"] = typed(SLOPES, [[0.3, 0.1], [0.2, 0.3]], [3]), "--rate smooth"
KINDS["corrected"] = corrected(MODELS["hawkes"]), "--order 2 --correct"
KINDS["corrected-typed"] = corrected(KINDS["typed"][0], size=0.02), "--correct"
KINDS["corrected-typed-marked-periodic"] = (
    corrected(KINDS["typed-marked-periodic"][0], size=0.02),
    KINDS["typed-periodic"][1] + " --correct",
)
REFUSED = {
    (kind, job): f"online EM learns .* is {name}; .*{remedy}"
    for kind, name in {
        "critical": "Critical",
        "omori": "Omori",
        "histogram": "Histogram",
        "typed-piecewise": "PiecewiseRate",
    }.items()
    for job, remedy in {"online": "--learn window", "river": '`learn="window"`'}.items()
}


def call(*args):
    """A command in this process, which saves starting one for each cell."""
    app([str(arg) for arg in args], standalone_mode=False)


class Cell:
    """One kind of model, with its simulated events in e.csv. Each public method is a job."""

    def __init__(self, kind, request):
        self._model, self._fit_flags = KINDS[kind]
        columns = {"typed": "type", "marked": "mark"}
        self._columns = {name: name for word, name in columns.items() if word in kind}
        self._flags = [f"--{name}={column}" for name, column in self._columns.items()]
        self._fixture = request.getfixturevalue
        self._model.save("m.json")
        call("simulate", "m.json", "--end", 500, "--seed", 1, "-o", "e.csv")
        self._events = pl.read_csv("e.csv")

    def fit(self):
        flags = *self._flags, *self._fit_flags.split()
        call("fit", "e.csv", *flags, "-o", "fitted.json", "--report", "r.html")
        events = sh.read_events("e.csv", **self._columns)
        found, true = (sh.log_likelihood(sh.load(f), events) for f in ("fitted.json", "m.json"))
        assert found - true > -0.01 * len(events)

    def check(self):
        output = self._fixture("capsys")
        call("check", "e.csv", "--model", "m.json", *self._flags, "--json")
        expected = sh.log_likelihood(self._model, sh.read_events("e.csv", **self._columns))
        assert json.loads(output.readouterr().out)["log_likelihood"] == pytest.approx(expected)

    def run(self, learn="off"):
        records = pl.DataFrame(self._run("--learn", learn)[1:])
        assert len(records) == len(self._events) - 1
        assert records["residual"].mean() == pytest.approx(1, abs=4 / len(records) ** 0.5)
        assert records.drop("key").null_count().sum_horizontal().item() == 0

    def online(self):
        self.run("online")

    def window(self):
        self.run("window")

    def checkpoint(self):
        expected = self._run()
        for rows in (len(self._events) // 2, len(self._events)):
            self._events.head(rows).write_csv("e.csv")
            found = self._run("--checkpoint", "state")
        assert found == expected

    def river(self):
        detector, features = EventAnomaly(model=self._model), EventFeatures(model=self._model)
        for event in self._events.head(40).to_dicts():
            score, described = detector.score_one(event), features.transform_one(event)
            detector.learn_one(event)
            features.learn_one(event)
        assert np.isfinite([score, *described.values()]).all()

    def kafka(self):
        topic, expected = f"kafka://{self._fixture('broker').address}/{uuid4()}", self._run()
        call("replay", "e.csv", "--to", f"{topic}?partitions=1")

        async def follow():
            async with Live(topic, "kafka.jsonl", self._model, **self._columns) as live:
                await live.until(lambda: len(lines(Path("kafka.jsonl"))) >= len(expected))

        asyncio.run(follow())
        assert lines(Path("kafka.jsonl")) == expected

    def spark(self):
        from streamhawkes.adapters.spark import forecast

        events = self._fixture("cluster").session.createDataFrame(self._events.to_pandas())
        records = forecast(events, self._model, time="time", **self._columns).drop("dead_letter")
        assert records.toArrow().to_pylist() == self._run()

    def _run(self, *flags):
        call("run", "e.csv", "--model", "m.json", *self._flags, *flags, "--to", "out.jsonl")
        return lines(Path("out.jsonl"))


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker("noida", tmp_path_factory.mktemp("noida")) as started:
        yield started


JOBS = ["fit", "check", "run", "online", "window", "checkpoint", "river", "kafka"]


@pytest.mark.parametrize("job", [*JOBS, pytest.param("spark", marks=pytest.mark.spark)])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_kind_of_model_works_or_is_refused_by_name(kind, job, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    work = getattr(Cell(kind, request), job)
    if (kind, job) in REFUSED:
        with pytest.raises(sh.StreamHawkesError, match=REFUSED[kind, job]):
            work()
    else:
        work()
