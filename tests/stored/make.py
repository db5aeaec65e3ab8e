"""Write the stored files of a format, and what the code that wrote them gives when it goes on.

Run it with the released commit, installed with the extras `dev` and `spark`. From `tests/` of this
checkout, where `import streamhawkes` finds that installation:

    git clone .. RELEASE && git -C RELEASE checkout COMMIT
    python -m venv RELEASE/.venv && RELEASE/.venv/bin/pip install -e 'RELEASE[dev,spark]'
    RELEASE/.venv/bin/python -m stored.make stored/format-2 [PART ...]

Format 1 is that of 7c97d39, and format 2 that of 1abfaef. The cases here are those of the latest.
A part is a folder in the format's, and one that is there is left alone. The events are simulated.
"""

import asyncio
import contextlib
import json
import os
import pickle
import shutil
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes import counts
from streamhawkes.linear import CovarianceEstimator, LinearFit

from . import going_on
from .going_on import events_of, model_of
from brokers import Broker

FAMILIES = ["hawkes", "typed", "weibull", "arma", "contagion", "marked", "periodic", "omori"]
CORRECTED = ["corrected-hawkes", "corrected-typed", "corrected-marked", "corrected-weibull"]
NOT_ONLINE = {"piecewise", "omori"}
# The key `a` has 500 events, so that the block learners change their model on each side of the cut.
# `b` has a few on each side, too few for a cold start to have a model at the cut. `c` comes later.
MAIN, CUT = 500, 260
# At its 250th event a key asks for a refit, which is pending at the cut.
WINDOW = ["WindowLearning", {"size": 150, "every": 125}]
LEARNERS = {"off": "off", "online": "online", "window": WINDOW}
EMIT = "intensity,expected_count,linear_count,residual,p_immigrant,model_version"
AWKWARD = ["a", "007", "7", "../up", "a/b", "a%2Fb", "x y", ".", "Zürich 東京", 'q"*:?', "ü" * 120]


def write(path, value):
    """JSON with a line for each entry."""
    lines = [f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in value.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_records(path, records):
    records.with_columns(pl.col(pl.Float64).round_sig_figs(10)).write_csv(path)


def make_models(folder, out):
    """Those of the first format as this release writes them, and what it has added."""
    first = going_on.FORMATS[0]
    models = {path.stem: sh.load(path) for path in sorted(first.glob("models/*.json"))}
    fits = {"hawkes": {}, "typed": {}, "marked": {}, "weibull": {"family": "renewal"}}
    for name, options in fits.items():
        times, labels = going_on.arrays(first, {"events": name}, slice(None))
        fitted = sh.fit(times, **labels, **options, correct=True)
        models[f"corrected-{name}"] = fitted.model
    slow = {"immigration": sh.Poisson(rate=1e-3), "kernel": sh.ExpSum(weights=[0.5], decays=[4e-3])}
    office = sh.Clock(
        unit="s", hours="09:00-12:00,13:00-18:00", time_zone="Europe/Paris", holidays=["2024-01-04"]
    )
    models["hours"] = sh.Model(**slow, clock=office)
    models["calendar"] = sh.Model(**slow, clock=sh.Clock(unit="s", calendar="XLON"))
    models["rows"] = models["hawkes"].model_copy(update={"rows_per_event": 1.75})
    tapered = sh.TaperedOmori(weight=0.5, exponent=0.4, offset=0.1, taper=20.0)
    models["tapered"] = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=tapered)
    for name, model in models.items():
        model.save(out / f"{name}.json")
    rates = {name: going_on.plain(model.mean_rate) for name, model in models.items()}
    write(folder / "mean_rates.json", rates)


def make_fleet(folder, out):
    names = {"a": "weibull", "b": "corrected-hawkes", "d": "arma", "Zürich/1": "omori"}
    models = {key: model_of(folder, name) for key, name in names.items()}
    sh.Fleet(models, default=model_of(folder, "hawkes")).save(out)
    write(folder / "fleet.json", names | {"any other": "hawkes"})


def simulated(folder, name):
    going_on.command(
        "simulate", folder / f"models/{name}.json", "--end", 2000, "--seed", 1, "-o", "e.csv"
    )
    events = pl.read_csv("e.csv").with_columns(pl.col("time").round(5))
    main = events.unique("time", keep="first", maintain_order=True).head(MAIN)
    middle = main["time"][CUT - 1]
    later = pl.col("time") - pl.col("time").first() + middle
    parts = {
        "a": main,
        "b": events[MAIN : MAIN + 20].with_columns(time=later - (later.get(4) - middle) - 0.001),
        "c": events[MAIN + 20 : MAIN + 25].with_columns(time=later + 1),
    }
    keyed = [part.with_columns(pl.col("time").round(5), id=pl.lit(k)) for k, part in parts.items()]
    return pl.concat(keyed).sort("time", maintain_order=True)


def make_events(folder, out):
    made = {name: simulated(folder, name) for name in FAMILIES}
    base, time = made["hawkes"], pl.col("time")
    cut, row = cut_of(base), pl.int_range(pl.len())
    noise = np.random.default_rng(1).uniform(0, 2, len(base))
    made["shuffled"] = base[np.argsort(base["time"].to_numpy() + noise)]
    made["tied"] = base.with_columns(time.floor().cast(int))
    # The last event before the cut is far ahead: truly, or by a fault of its clock.
    made["jump"] = base.with_columns((time + 500 * (row >= cut - 1)).round(5))
    made["false-jump"] = base.with_columns((time + 1e6 * (row == cut - 1)).round(5))
    for name, source in {"dated": "shuffled", "dated-periodic": "periodic"}.items():
        dates = [going_on.FIRST_DATE + timedelta(seconds=moment) for moment in made[source]["time"]]
        made[name] = made[source].with_columns(time=pl.Series([date.isoformat() for date in dates]))
    shares = base["time"] / base["time"].max()
    dates = [going_on.FIRST_DATE + timedelta(days=9 * share) for share in shares]
    made["week"] = base.with_columns(time=pl.Series([date.isoformat() for date in dates]))
    made["epoch"] = made["shuffled"].with_columns((time * 1e9).cast(int) + 17 * 10**17)
    keys = [AWKWARD[k % len(AWKWARD)] for k in range(len(base))]
    made["awkward"] = base.with_columns(id=pl.Series(keys))
    for name, events in made.items():
        events.write_csv(out / f"{name}.csv")


def cut_of(events):
    """The rows up to the main key's event at the cut."""
    return events.with_row_index().filter(id="a")["index"][CUT - 1] + 1


def events_for(model):
    family = model and model.removeprefix("corrected-")
    return family if family in FAMILIES else "hawkes"


def learners_of(model):
    refused = "off" if model is None else "online" if model in NOT_ONLINE else None
    return {name: learn for name, learn in LEARNERS.items() if name != refused}


LEFT_OUT = {("fleet", "online"), ("fleet", "window"), *((name, "window") for name in CORRECTED[1:])}


def run_cases():
    def case(model, events, **options):
        labels = {"typed": {"type": "type"}, "marked": {"mark": "mark"}}.get(events, {})
        emit = EMIT + ",alert" * ("alert_rate" in options) + ",p_next_by_type" * (events == "typed")
        options = {
            "time": "time",
            "key": "id",
            "emit": emit,
            "checkpoint_interval": 0,
            **labels,
            **options,
        }
        return {"model": model, "events": events, "options": options}

    found = {
        f"{model or 'cold'}-{name}": case(model, events_for(model), learn=learn)
        for model in [*FAMILIES, "piecewise", "predictor", *CORRECTED, "fleet", None]
        for name, learn in learners_of(model).items()
        if (model, name) not in LEFT_OUT
    }
    drift = ["WindowLearning", {"size": 150, "interval": 60.0, "drift": True}]
    forever = ["OnlineLearning", {"half_life": None, "order": 1}]
    dead = {"max_jump": 100.0, "dead_letter": "dead.jsonl"}
    rows, several = f"{EMIT},expected_rows", [0.5, 2.0, 30.0]
    return found | {
        "window-drift": case("hawkes", "hawkes", learn=drift),
        "cold-settings": case(None, "hawkes", learn=forever, horizon=2.0),
        "no-key": case("hawkes", "hawkes", key=None, learn="online"),
        "alerts": case("hawkes", "hawkes", alert_rate=0.1),
        "alerts-online": case("hawkes", "hawkes", alert_rate=0.1, learn="online"),
        "lateness": case("hawkes", "shuffled", lateness=2.0),
        "spread": case("hawkes", "tied", ties="spread", tick=1.0),
        "merge": case("hawkes", "tied"),
        "every": case("hawkes", "hawkes", every=5.0),
        "idle": case("hawkes", "hawkes", idle=5.0),
        "jump": case("hawkes", "jump", **dead),
        "false-jump": case("hawkes", "false-jump", lateness=0.0, **dead),
        "dated-lateness": case("hawkes", "dated", lateness=2.0, learn="online"),
        "dated-periodic": case("periodic", "dated-periodic"),
        "dated-every": case("periodic", "dated-periodic", every=5.0),
        "epoch-lateness": case("hawkes", "epoch", lateness=2.0),
        "alerts-arma": case("arma", "arma", alert_rate=0.1),
        "alerts-typed": case("typed", "typed", alert_rate=0.1),
        "alerts-corrected": case("corrected-hawkes", "hawkes", alert_rate=0.1),
        "alerts-every": case("hawkes", "hawkes", alert_rate=0.1, every=5.0),
        "rows": case("rows", "tied", emit=rows),
        "rows-online": case("rows", "tied", emit=rows, learn="online"),
        "rounded": case("hawkes", "tied", ties="rounded", tick=1.0),
        "horizons": case("hawkes", "hawkes", horizon=several),
        "horizons-predictor": case("predictor", "hawkes", horizon=several),
        "horizons-weibull": case("weibull", "weibull", horizon=several),
        "all-rules": case("hawkes", "shuffled", lateness=2.0, every=5.0, idle=20.0, **dead),
        "hours": case("hours", "week"),
        "hours-online": case("hours", "week", learn="online", lateness=600.0),
        "hours-every": case("hours", "week", every=3600.0),
        "calendar": case("calendar", "week"),
        "keep": case("marked", "marked", keep="mark", lateness=2.0),
        # The model came in shortly before the cut, and only some keys have had an event since.
        "rollout": case("weibull", "hawkes", alert_rate=0.1) | {"replaces": "hawkes"},
        "rollout-online": case("fitted", "hawkes", learn="online") | {"replaces": "hawkes"},
        "rollout-fleet": case("fleet", "hawkes") | {"replaces": "hawkes"},
    }


def keep_checkpoint_before_the_end(target):
    """As a kill after the last batch leaves it: the stages still hold their events."""
    target.mkdir(parents=True)
    shutil.copy(min(Path("state").glob("*.checkpoint")), target)
    going_on.relocate(target, Path.cwd(), going_on.NOWHERE)
    shutil.rmtree("state")
    shutil.copytree(target, "state")


def make_runs(folder, out):
    cases = run_cases()
    for name, case in cases.items():
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            case["cut"] = cut_of(events_of(folder, case["events"]))
            whole, _ = going_on.stream(folder, case, checkpoint=None)
            if "replaces" in case:
                going_on.stream(folder, case | {"model": case["replaces"]}, case["cut"] - 1)
            going_on.stream(folder, case, case["cut"])
            keep_checkpoint_before_the_end(out / name / "state")
            records, case["next"] = going_on.stream(folder, case)
            case["next"]["records"] = len(records)
            assert 0 < len(records) < 0.8 * len(whole), name
            order = ["key", "time", "seq"]
            if "replaces" not in case:
                assert_frame_equal(records.sort(order), whole.tail(len(records)).sort(order))
            write_records(out / name / "next.csv", going_on.thinned(records))
    write(out / "cases.json", cases)


def adapter_cases(*more):
    """The cases of runs whose states are also stored as an adapter would keep them."""
    names = "hawkes-online typed-off alerts rows horizons-predictor all-rules hours rollout"
    cases = run_cases()
    return {name: cases[name] for name in [*names.split(), *more]}


def make_processors(folder, out):
    cases = adapter_cases("cold-window", "arma-online", "fleet-off", "rollout-online")
    for name, case in cases.items():
        first, *rest = going_on.thirds(folder, case)
        _, state = going_on.process(folder, case, first)
        (out / f"{name}.state").write_bytes(state)
        records, _ = going_on.process(folder, case, pl.concat(rest), state)
        write_records(out / f"{name}.csv", going_on.thinned(records))
    write(out / "cases.json", cases)


def make_partitions(folder, out):
    more = "hawkes-window cold-online weibull-online marked-off corrected-hawkes-online"
    cases = adapter_cases(*more.split(), "fleet-off", "spread", "idle", "rollout-online")
    for name, case in cases.items():
        partition, (first, *rest) = going_on.Partition(), going_on.thirds(folder, case)
        partition.go_on(folder, case, first, case.get("replaces"))
        (out / name).mkdir()
        (out / name / "head").write_bytes(partition.head)
        for key, record in partition.records.items():
            (out / name / f"{key}.record").write_bytes(record)
        records = pl.concat([partition.go_on(folder, case, events) for events in rest])
        write_records(out / name / "next.csv", going_on.thinned(records))
    write(out / "cases.json", cases)


def make_sinks(folder, out):
    """The output has records beyond its checkpoint's position, which a rerun must cut off."""
    cases = {}
    for name in ("csv", "jsonl"):
        flags = "--key id --lateness 1 --emit intensity --dead-letter dead.jsonl --checkpoint state"
        words = f"run feed.csv --model model.json --to out.{name} {flags}".split()
        words += ["--checkpoint-interval", "0"]
        cases[name] = {"model": "hawkes", "events": "shuffled", "rows": 120, "words": words}
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            shutil.copy(folder / "models/hawkes.json", "model.json")
            for rows, stage in ((60, "before"), (120, "after")):
                going_on.write_feed(folder, "shuffled", rows)
                going_on.command(*words)
                (out / name / stage).mkdir(parents=True)
                for file in (f"out.{name}", "dead.jsonl"):
                    shutil.copy(file, out / name / stage)
                if stage == "before":
                    keep_checkpoint_before_the_end(out / name / "before/state")
    write(out / "cases.json", cases)


def make_saved(folder, out):
    words = [
        "run",
        "feed.csv",
        "--key",
        "id",
        "--model",
        "model.json",
        "--learn",
        "online",
        "--to",
        "out.csv",
    ]
    shutil.copy(folder / "models/hawkes.json", "model.json")
    going_on.write_feed(folder, "awkward")
    going_on.command(*words, "--save-model", out / "folder")
    times = [0.5, 0.75, 2.0]
    found = {
        path.name: going_on.records_of(sh.load(path), times) for path in sorted(out.glob("*/*"))
    }
    assert len(found) == len(AWKWARD)
    case = {"model": "hawkes", "events": "awkward", "words": words, "times": times}
    write(out / "case.json", case)
    write(out / "next.json", found)


def keep(out, name, value):
    """Pickle a value, and give what is read back."""
    (out / f"{name}.pickle").write_bytes(data := pickle.dumps(value, protocol=5))
    return pickle.loads(data)


def make_river(folder, out):
    from river import compose, linear_model, preprocessing
    from streamhawkes.adapters.river import CountForecaster, EventAnomaly, EventFeatures

    made = {}

    def add(name, estimator, asks, events="hawkes", cut=CUT, end=CUT + 130, **more):
        made[name] = estimator, {"asks": asks, "events": events, "cut": cut, "end": end, **more}

    for name in [*FAMILIES, "predictor", "corrected-hawkes", None]:
        for how, learn in learners_of(name).items():
            if how == "window" and name not in ("hawkes", "typed", "corrected-hawkes", None):
                continue
            model, learn, events = (
                model_of(folder, name),
                going_on.learning(learn),
                events_for(name),
            )
            label = f"{name or 'cold'}-{how}"
            end = MAIN if how == "online" else CUT + 40
            features = EventFeatures(model, learn=learn)
            add(f"features-{label}", features, "transform_one", events, end=end)
            # The two keep the same things, so the detector has the learners of fewer models.
            if name in ("hawkes", None) or (name, how) == ("arma", "off"):
                detector = EventAnomaly(model, learn=learn)
                add(f"anomaly-{label}", detector, "score_one", events, end=end)
    model = model_of(folder, "hawkes")
    for kind, cls, asks in (
        ("anomaly", EventAnomaly, "score_one"),
        ("features", EventFeatures, "transform_one"),
    ):
        add(f"{kind}-new", cls(model), asks, cut=0, end=40)
        add(f"{kind}-cold-new", cls(), asks, cut=0, end=40)
        # The last event is always held. Here it is the only one.
        add(f"{kind}-one-held", cls(model), asks, cut=1, end=40)
        add(f"{kind}-cold-early", cls(), asks, cut=5, end=40)
        add(f"{kind}-window-word", cls(model, learn="window"), asks, cut=30, end=60)
        settings = sh.OnlineLearning(half_life=300, order=1)
        add(f"{kind}-settings", cls(learn=settings), asks, cut=100, end=200)
        add(f"{kind}-dated", cls(model), asks, cut=100, end=140, dated="utc")
    periodic = EventFeatures(model_of(folder, "periodic"), learn="off", horizon=2.0)
    add("features-dated-naive", periodic, "transform_one", "periodic", 100, 140, dated="naive")
    office = EventFeatures(model_of(folder, "hours"), learn="off")
    add("features-hours", office, "transform_one", cut=100, end=140, dated="utc")
    steps = EventFeatures(model, horizon=1.0), preprocessing.StandardScaler()
    add("pipeline", compose.Pipeline(*steps, linear_model.LinearRegression()), "predict_one")
    add("counts-new", CountForecaster(), "forecast", cut=0, end=40)
    add("counts-early", CountForecaster(p=2), "forecast", cut=10, end=60)
    add("counts-ar", CountForecaster(p=2, window=80, every=25), "forecast", cut=120, end=160)
    bursts = CountForecaster(p=1, q=1, window=100, every=60)
    add("counts-arma", bursts, "forecast", "arma", cut=110, end=160)
    for name, (estimator, case) in made.items():
        going_on.teach(estimator, folder, case, slice(case["cut"]))
        case["next"] = going_on.river_answers(keep(out, name, estimator), folder, case)
        going_on.assert_same(going_on.river_answers(estimator, folder, case), case["next"], name)
    write(out / "cases.json", {name: case for name, (_, case) in made.items()})


def other_results(folder, fitted):
    """Each other kind of result, with the members that show it to be whole."""
    model, arma = model_of(folder, "hawkes"), model_of(folder, "arma")
    times, _ = going_on.arrays(folder, {"events": "hawkes"}, slice(CUT))
    by_key, series = {"a": times[:130], "b": times[130:]}, counts.bin_events(times, 1.0)
    estimator = CovarianceEstimator(2.0)
    estimator.update(times)
    going_on.write_feed(folder, "typed", 20)
    results = {
        "fleet-result": sh.fit(by_key, per_key=True),
        "fleet-check": sh.check_fleet(sh.Fleet({}, model), by_key),
        "goodness": sh.goodness_of_fit(model, times),
        "ratio-test": sh.likelihood_ratio_test(sh.fit(times, "renewal")),
        "declustering": sh.decluster(model, times),
        "over-time": sh.branching_over_time(fitted, 2),
        "particles": sh.particle_likelihood(arma, times, seed=1),
        "updates": sh.track(model, start=0).update_many(times[:20]),
        "events": sh.read_events("feed.csv", time="time", type="type"),
        "linear-fit": sh.fit_linear(times, support=2.0),
        "covariance-estimator": estimator,
        "count-fit": counts.fit(series, p=1),
        "count-forecast": counts.forecast(counts.INARMA(rate=0.4, ar=[0.4]), series, 2),
    }
    return {name: (value, {"says": plain_members(value)}) for name, value in results.items()}


def plain_members(value):
    """The public members that give plain values. Not random draws, nor sentences."""
    found = []
    for name in (name for name in dir(value) if not name.startswith(("_", "sample"))):
        with contextlib.suppress(TypeError, AttributeError, ValueError):
            answer = going_on.member(value, name)
            if len(json.dumps(answer)) < 2000 and not isinstance(answer, str):
                found.append(name)
    assert found, value
    return found


def make_pickles(folder, out):
    made = {"inarma": (counts.INARMA(rate=0.4, ar=[0.4], ma=[1.5]), {})}
    models = {path.stem: sh.load(path) for path in sorted(folder.glob("models/*.json"))}
    spline = sh.Spline(edges=[0, 0.5, 1, 2], weights=[0.2, 0.2, 0.1])
    models["spline"] = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=spline)
    implied = LinearFit(models["hawkes"]).predictor
    models["implied"] = models["hawkes"].with_linear(implied)
    for name, model in models.items():
        case = {"says": ["to_dict"]} if model.clock else {"events": events_for(name)}
        made[f"model-{name}"] = model, case
    made["fleet"] = model_of(folder, "fleet"), {}
    for name in [*FAMILIES, *CORRECTED, "tapered", "poisson", "gamma", "histogram", "predictor"]:
        case = {"events": events_for(name), "cut": CUT}
        times, labels = going_on.arrays(folder, case, slice(CUT))
        states = {"state": sh.track(models[name], start=0)}
        if name in FAMILIES + CORRECTED and name not in NOT_ONLINE:
            states["online"] = sh.OnlineEM(models[name], start=0)
        for kind, state in states.items():
            state.update_many(times, **labels)
            made[f"{kind}-{name}"] = state, dict(case)
    fits = {
        "hawkes": ("hawkes", {"order": 2}),
        "renewal": ("weibull", {"family": "renewal"}),
        "arma": ("arma", {"family": "arma"}),
        "neyman-scott": ("arma", {"family": "neyman-scott"}),
        "typed": ("typed", {}),
        "marked": ("marked", {"impact": "power"}),
        "periodic": ("periodic", {"rate": "periodic", "period": 7.0, "bins": 4}),
        "omori": ("omori", {"kernel": "omori"}),
        "corrected": ("hawkes", {"correct": True}),
        "rounded": ("tied", {"ties": "rounded", "tick": 1.0, "seed": 1}),
        "auto": ("hawkes", {"family": "auto", "budget": 5}),
        "mcem": ("arma", {"family": "arma", "method": "mcem", "seed": 1, "max_iterations": 20}),
    }
    for name, (events, options) in fits.items():
        times, labels = going_on.arrays(folder, {"events": events}, slice(CUT))
        made[f"fit-{name}"] = sh.fit(times, **labels, **options), {}
    made |= other_results(folder, made["fit-hawkes"][0])
    for name, (value, case) in made.items():
        case["next"] = going_on.answers(keep(out, name, value), folder, case)
        going_on.assert_same(going_on.answers(value, folder, case), case["next"], name)
    write(out / "cases.json", {name: case for name, (_, case) in made.items()})


def make_kafka(folder, out):
    emit = "intensity,linear_count,expected_rows,model_version"
    options = {"learn": "online", "emit": emit, "alert_rate": 0.1}
    case = {"model": "hawkes", "options": options}
    write(out / "case.json", case)
    events = events_of(folder, "hawkes").head(160)
    events = events.with_columns(id=pl.Series([f"k{k % 4}" for k in range(len(events))]))
    lines = [
        {"partition": k % 2, "key": event["id"], "headers": [], "value": json.dumps(event)}
        for k, event in enumerate(events.to_dicts())
    ]

    def dump(name, lines):
        (out / f"{name}.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))

    async def run(address):
        await going_on.create_topics(address, ["in", "out"])
        # Two workers in turn, so that the topic has an owner that was struck off.
        for end in (50, 100):
            await going_on.send(address, "in", lines[end - 50 : end])
            await going_on.work(address, folder, end)
        await going_on.send(address, "in", lines[100:])
        for topic in going_on.TOPICS:
            dump(topic, await going_on.messages(address, topic, 1))
        case["committed"] = await going_on.committed(address)
        dump("next-out", await going_on.work(address, folder, len(lines)))
        case["next_committed"] = await going_on.committed(address)

    with Broker("noida", Path.cwd()) as broker:
        asyncio.run(run(broker.address))
    write(out / "case.json", case)


def make_spark(folder, out):
    import pyspark
    from pyspark.sql import SparkSession

    options = {"learn": "online", "lateness": 2.0, "emit": f"{EMIT},expected_rows"}
    options |= {"alert_rate": 0.1}
    case = {"model": "hawkes", "events": "shuffled", "cut": 262, "options": options}
    write(out / "case.json", case | {"pyspark": pyspark.__version__})
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    os.environ["PYSPARK_PYTHON"] = sys.executable
    settings = {
        "spark.master": "local[1]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
    }
    with SparkSession.builder.config(map=settings).getOrCreate() as session:
        going_on.micro_batch(session, folder, Path("state").resolve())
        # The hidden files are checksums of the local file system, which does without them.
        shutil.copytree("state", out / "checkpoint", ignore=shutil.ignore_patterns(".*"))
        records = going_on.micro_batch(session, folder, Path("state").resolve())
    write_records(out / "next.csv", going_on.thinned(records))


PARTS = {
    "models": make_models,
    "fleet": make_fleet,
    "events": make_events,
    "runs": make_runs,
    "processors": make_processors,
    "partitions": make_partitions,
    "sinks": make_sinks,
    "saved": make_saved,
    "river": make_river,
    "pickles": make_pickles,
    "kafka": make_kafka,
    "spark": make_spark,
}


def main(folder, *parts):
    folder = Path(folder).resolve()
    for part in parts or PARTS:
        if not (out := folder / part).exists():
            out.mkdir(parents=True)
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                try:
                    PARTS[part](folder, out)
                except BaseException:
                    shutil.rmtree(out)
                    raise


if __name__ == "__main__":
    main(*sys.argv[1:])
