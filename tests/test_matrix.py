"""What the table of combinations allows works, what it refuses is refused, and the docs agree."""

import asyncio
import inspect
import json
import re
from itertools import combinations
from pathlib import Path
from uuid import uuid4

import numpy as np
import polars as pl
import pytest
from streamhawkes.adapters.river import EventAnomaly, EventFeatures

import streamhawkes as sh
from streamhawkes.cli._app import app
from streamhawkes.fit import FleetResult
from streamhawkes.fit._keywords import Keywords
from streamhawkes.model import RULES, check_combination, features_of, warn_of_combination
from streamhawkes.stream import Processor

from brokers import Broker
from feeds import Live, lines
from naive_correction import corrected
from support import MODELS, ROOT, arma, hawkes, typed, varying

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
CYCLES = [sh.PeriodicRate(period=7, rates=steps) for steps in ([0.1, 1, 0.3], [0.5, 0.1, 0.2])]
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
SLOPES = [sh.PiecewiseRate(edges=[0, 200, 500], rates=steps) for steps in ([0.4, 0.6], [0.3, 0.2])]
KINDS["typed-piecewise"] = typed(SLOPES, [[0.3, 0.1], [0.2, 0.3]], [3]), "--rate smooth"
DELAYED = sh.DelayedExpSum(weights=[[[0.3, 0], [0, 0.1]], [[0, 0.4], [0.2, 0]]], decays=[3, 1])
KINDS["typed-delayed"] = (
    KINDS["typed"][0].model_copy(update={"kernel": DELAYED}),
    "--kernel delayed",
)
KINDS["corrected"] = corrected(MODELS["hawkes"]), "--order 2 --correct"
KINDS["corrected-typed"] = corrected(KINDS["typed"][0], size=0.02), "--correct"
KINDS["corrected-typed-marked-periodic"] = (
    corrected(KINDS["typed-marked-periodic"][0], size=0.02),
    KINDS["typed-periodic"][1] + " --correct",
)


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
    learn = {"online": "online", "river": "online", "window": "window"}.get(job, False)
    if is_refused(learn=learn, **features_of(KINDS[kind][0])):
        with pytest.raises(sh.StreamHawkesError, match=r"online.* cannot go with .*window"):
            work()
    else:
        work()


def is_refused(**features):
    try:
        check_combination(**features)
    except sh.InputError:
        return True
    return False


FEATURES = [
    *(("family", name) for name in ("renewal", "arma", "neyman-scott", "auto")),
    *(("kernel", name) for name in ("critical", "omori", "tapered-omori", "histogram", "spline")),
    *(("rate", name) for name in ("piecewise", "periodic", "smooth")),
    *((name, True) for name in ("types", "marks", "hours", "per_key", "correct")),
    ("ties", "rounded"),
]
PAIRS = [dict(pair) for pair in combinations(FEATURES, 2) if len(dict(pair)) == 2]


def fit_with(features):
    """A short fit, to events in seconds that have whatever the features need."""
    rng, keywords = np.random.default_rng(1), {"max_iterations": 1, "seed": 1, **features}
    times = 3600 + sh.simulate(hawkes(0.5, [0.4], [2]), 160, seed=1)
    columns = {
        "times": np.floor(times * 4) / 4 if "ties" in features else times,
        "types": rng.choice(["a", "b"], len(times)),
        "marks": rng.uniform(1, 3, len(times)),
    }
    for name in columns.keys() & {"times", *features}:
        keywords[name] = {"key": columns[name]} if "per_key" in features else columns[name]
    if "hours" in features:
        keywords["hours"] = "00:30-12:00"
    if features.get("family") == "auto":
        keywords["budget"] = 0
    keywords |= RATE_OPTIONS.get(features.get("rate"), {})
    return sh.fit(**keywords)


RATE_OPTIONS = {
    "piecewise": {"bins": 2},
    "periodic": {"period": 7, "bins": 2},
    "smooth": {"bandwidth": 80},
}


@pytest.mark.parametrize(
    "pair", PAIRS, ids=lambda pair: "+".join(f"{k}={v}" for k, v in pair.items())
)
@pytest.mark.slow
def test_a_pair_of_features_is_refused_or_fitted_with_both(pair):
    if is_refused(**pair):
        with pytest.raises(sh.InputError, match="cannot go with"):
            fit_with(pair)
        return
    result = fit_with(pair)
    model = result.models["key"] if "per_key" in pair else result.model
    found = features_of(model) | {
        "hours": bool(model.clock and model.clock.closes),
        "correct": model.correction is not None,
        "ties": getattr(result, "method", None),
        "per_key": isinstance(result, FleetResult),
    }
    if pair.get("family") == "auto":
        found["family"] = "auto"
    elif found["family"] == "arma" and model.kernel is None:
        found["family"] = "neyman-scott"
    assert {name: found[name] for name in pair} == pair


def test_what_is_done_less_is_warned_of(caplog):
    warn_of_combination.cache_clear()
    times = np.arange(1.0, 40.0)
    sh.log_likelihood(MODELS["hawkes"], times, marks=times)
    Processor(varying(SLOPES[0]), learn="window").close()
    sh.check_fleet(MODELS["hawkes"], {"a": np.repeat(times, 2)}, ties="rounded")
    for words in ("marks are ignored", "window's constant", "spread evenly"):
        assert caplog.text.count(words) == 1
    assert "correction" in fit_with({"family": "auto", "per_key": True}).warnings[-1]


def test_the_docs_have_the_table():
    def cell(features):
        return ", ".join(f"`{feature}`" for feature in features.split())

    rows = [
        f"| {cell(rule.when)} | {cell(rule.never)} | {cell(rule.only)} | "
        + ("refused |" if rule.refused else f"warns: {rule.advice} |")
        for rule in RULES
    ]
    section = (ROOT / "docs" / "models.md").read_text().split("## What goes with what")[1]
    assert re.findall(r"^\| `.*", section.split("\n## ")[0], re.MULTILINE) == rows


def test_type_checkers_see_every_keyword_of_fit():
    named = inspect.get_annotations(sh.fit)
    others = {name: named[name] for name in ("times", "family", "per_key", "return")}
    assert Keywords.__annotations__ | others == named
