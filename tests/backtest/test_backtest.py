"""The whole backtest: what it scores is what its commands write."""

import json
import logging
import shlex
from datetime import datetime, timedelta
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app
from streamhawkes.report import write_report

import naive_backtest as naive
from support import first_events, hawkes

FIELDS = ["expected_count", "count_q10", "count_q50", "count_q90", "count_q99"]
MODEL = hawkes(0.5, [0.6], [1.0])
KEYS = ["<script>alert(1)</script>", "$a_b$ 'é'"]
FILE, KEY = "it's a $(feed).csv", "the key"


@pytest.fixture(scope="module")
def feed():
    """Two keys on a coarse clock, so with ties, and out of order."""
    times = np.concatenate([first_events(MODEL, 500, seed) for seed in (1, 2)]).round(1)
    return pl.DataFrame({"time": times, KEY: np.repeat(KEYS, 500), "side": ["buy", "sell"] * 500})


def invoke(*words):
    done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def records_of(command):
    program, *words = shlex.split(command)
    assert program == "streamhawkes"
    return [json.loads(line) for line in invoke(*words).splitlines()]


def assert_scores(score, outcomes, records, suffix=""):
    expected = naive.score(outcomes, [[row[name + suffix] for name in FIELDS] for row in records])
    assert {name: getattr(score, name).value for name in expected} == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("every", [None, 2])
def test_the_scores_are_those_of_what_each_command_writes(feed, every, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feed.write_csv(FILE)
    result = sh.backtest(FILE, key=KEY, horizon="2,5", every=every)
    assert list(result.commands) == ["frozen", "refitted", "learning", "adaptive"]
    assert result.split == feed["time"].sort()[600]
    # The fit that is to be deployed has all the events, and the one that was tested had these.
    feed.filter(pl.col("time") < result.split).sort("time").write_csv(FILE)
    invoke(*shlex.split(result.commands["frozen"][0])[1:])
    feed.write_csv(FILE)
    events = feed.select(KEY, "time").rows()
    for name, commands in result.commands.items():
        records = records_of(commands[-1])
        for at in result.horizons:
            scored = [
                row for row in records if result.split <= row["time"] <= result.end - at.horizon
            ]
            outcomes = [naive.came(events, row["key"], row["time"], at.horizon) for row in scored]
            assert at.forecasts == len(scored)
            assert_scores(at.scores[name], outcomes, scored, f".{at.horizon:g}")


def test_bins_are_scored_as_their_command_writes_them_and_never_across_a_gap(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = np.delete(np.arange(400) * 60, [100, 300, 301])
    counts = np.random.default_rng(0).poisson(1e9, len(times))
    pl.DataFrame({"time": times, "n": counts}).write_csv("bins.csv")
    bins = dict(zip(times.tolist(), counts.tolist(), strict=True))
    result = sh.backtest("bins.csv", time="time", count="n", horizon=180)
    (command,) = result.commands["adaptive"]
    pairs = [(naive.came_in_bins(bins, row["time"], 180, 60), row) for row in records_of(command)]
    pairs = [(came, row) for came, row in pairs if came is not None and row["time"] >= result.split]
    assert list(result.horizons[0].scores) == ["adaptive", "moving average"]
    assert_scores(result.horizons[0].scores["adaptive"], *zip(*pairs, strict=True))
    totals = pl.DataFrame({"time": np.arange(300) * 60, "n": counts[:300].cumsum()})
    (at,) = sh.backtest(totals, time="time", count="n", running_total=True).horizons
    assert (at.horizon, at.mean_count) == (60, pytest.approx(counts[181:300].mean()))
    with pytest.raises(sh.InputError, match="whole bins of 60"):
        sh.backtest("bins.csv", time="time", count="n", horizon=90)


def test_no_forecast_changes_with_what_comes_after_it():
    times = first_events(MODEL, 1000, 3)
    flooded = np.r_[times[:900], np.linspace(times[899] + 0.1, times[-1], 100)]
    traces = [
        {name: score.trace for name, score in sh.backtest(x, horizon=4).horizons[0].scores.items()}
        for x in (times, flooded)
    ]
    for name, trace in traces[0].items():
        shared, here, there = np.intersect1d(
            trace.times, traces[1][name].times, return_indices=True
        )
        before = shared <= times[899]
        assert before.sum() > 50
        for ours, theirs in zip(trace.forecasts, traces[1][name].forecasts, strict=True):
            np.testing.assert_array_equal(ours[here[before]], theirs[there[before]])


def test_the_true_model_beats_the_average_and_a_wrong_one_is_shown_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = first_events(MODEL, 5000, 4)
    scores = sh.backtest(times, horizon=2, model=MODEL).horizons[0].scores
    assert scores["frozen"].broken_bounds == []
    assert scores["frozen"].beside(scores["moving average"]).value < 0
    hawkes(0.1, [0.1], [1.0]).save("slow model.json")
    result = sh.backtest(times, horizon=2, model="slow model.json")
    assert result.horizons[0].scores["frozen"].broken_bounds == ["q90", "q99"]
    assert result.horizons[0].scores["frozen"].bias.is_under(-0.5)
    assert result.verdict.deploy != "frozen"
    assert result.commands["frozen"][0].startswith(
        "streamhawkes run FILE --model 'slow model.json'"
    )


def test_a_model_that_online_em_refuses_is_made_adaptive_as_it_is(caplog):
    kernel = sh.Omori(weight=0.5, exponent=1.5, offset=1.0)
    model = sh.Model(immigration=sh.Poisson(rate=0.5), kernel=kernel)
    result = sh.backtest(first_events(MODEL, 300, 5), horizon=2, model=model)
    assert "the learning model is left out" in caplog.text
    assert "--forecast adaptive" in result.commands["adaptive"][0]


@pytest.mark.parametrize(
    ("options", "count"), [({"ties": "spread"}, 1000), ({"type": "side"}, None)]
)
def test_tied_rows_count_as_they_do_in_a_run(feed, options, count):
    result = sh.backtest(feed, key=KEY, horizon=3, **options)
    rows = (feed if count else feed.unique()).sort("time", maintain_order=True).rows()
    came = [
        sum(key == other and later <= time + 3 for later, other, _ in rows[place + 1 :])
        for place, (time, key, _) in enumerate(rows)
        if result.split <= time <= result.end - 3
    ]
    assert (result.events, result.horizons[0].mean_count) == (
        len(rows),
        pytest.approx(np.mean(came)),
    )


def test_horizons_are_in_open_time_and_the_command_keeps_the_hours(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = [datetime(2024, 1, 1, 9) + timedelta(days=day) for day in range(26) if day % 7 < 5]
    times = [day + timedelta(minutes=5 + 10 * k) for day in days for k in range(12)]
    pl.DataFrame({"time": [*times, datetime(2024, 1, 24, 3)]}).write_csv("feed.csv")
    result = sh.backtest("feed.csv", horizon="1h", hours="09:00-11:00", time_zone="Europe/Paris")
    assert (result.events, result.horizons[0].mean_count) == (len(times), 6)
    assert result.horizons[0].scores["last week"].loss.value == 0
    assert result.verdict.winner in ("moving average", "last week") or not result.verdict.is_clear
    fit, run = result.commands["adaptive"]
    invoke(*shlex.split(fit)[1:])
    assert len(records_of(run)) == len(times)
    write_report(result, "page.html")
    json.dumps(result.to_dict(), allow_nan=False)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_command_prints_json_and_writes_a_page_in_which_text_stays_text(feed, tmp_path):
    feed.write_csv(path := tmp_path / "<b>&.csv")
    flags = ["backtest", path, "--key", KEY, "--horizon", "2", "--where", "side=buy,sell"]
    found = json.loads(invoke(*flags, "--json", "--report", tmp_path / "page.html"))
    (at,) = found["horizons"]
    assert list(at["scores"]) == ["frozen", "refitted", "learning", "adaptive", "moving average"]
    assert set(at["loss_by_key"]) == set(KEYS)
    page = Page((tmp_path / "page.html").read_text())
    assert "script" not in page.tags
    assert {*KEYS, *found["commands"][found["deploy"]]} <= set(page.texts)
    assert "--where side=buy,sell" in found["commands"]["adaptive"][0]
    assert found["verdict"] in " ".join(invoke(*flags).split())


def test_what_makes_the_scores_worthless_is_a_warning():
    lone = pl.DataFrame({"time": np.arange(100.0), "key": np.arange(100)})
    warnings = " ".join(sh.backtest(lone, time="time", key="key", horizon=5).warnings)
    for words in ("training has no fit", "no event came", "errors are unknown", "had a null"):
        assert words in warnings


def test_progress_names_each_stage_and_the_fits_advice_is_only_held_back(caplog):
    said = []
    sh.backtest(np.linspace(1, 30, 900) ** 3, horizon=200, progress=said.append)
    assert {"reading", "walking forward, 4 of 4: adaptive, 0%", "tuning the baselines"} <= set(said)
    assert not [record for record in caplog.records if record.name.startswith("streamhawkes.fit")]
    assert logging.getLogger("streamhawkes.fit").level == logging.NOTSET


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": None}, "say how far ahead"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 1e-12, "time_unit": "s"}, "under a nanosecond"),
        ({"every": 0}, "every is 0"),
        ({"horizon": "1h"}, "has a unit, and the times are plain numbers"),
        ({"horizon": 150}, "the (training|scored) part lasts .*, too short"),
        ({"every": 1e-6}, "the limit is 20,000,000"),
        ({"train": 1}, "train is 1"),
        ({"train": 1e-9}, "the training part lasts 0"),
        ({"model": MODEL, "order": 1}, "leave out `model`"),
        ({"count": "time", "model": MODEL}, "model"),
        ({"count": "time", "every": 1}, "leave out `every`"),
        ({"running_total": True}, "`count`"),
        ({"where": {"time": 0.5}}, "needs 50 rows, and the input has 1"),
    ],
)
def test_what_cannot_be_tested_is_refused_with_its_cause(options, words):
    with pytest.raises(sh.InputError, match=words):
        sh.backtest(
            pl.DataFrame({"time": np.r_[0.5, first_events(MODEL, 500, 6) + 1]}),
            **{"horizon": 2} | options,
        )
