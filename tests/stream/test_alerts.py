"""Alerts, and learning from the command line."""

import json

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor

from naive_learn import FAMILIES, Run, arrivals_of, simulated
from support import assert_mean, cli

MODEL = FAMILIES["hawkes"]


@pytest.mark.parametrize(
    ("name", "learn", "rate"),
    [
        ("hawkes", "off", 0.001),
        ("hawkes", "off", 0.05),
        ("hawkes", "online", 0.01),
        ("typed", "off", 0.01),
        ("typed", "online", 0.01),
        ("renewal", "off", 0.01),
        ("arma", "off", 0.01),
    ],
)
def test_false_alarms_come_at_the_set_rate(name, learn, rate):
    model = FAMILIES[name]
    feed = arrivals_of(simulated(model, 200_000), model)
    alerts = Run(model, learn, "alert", alert_rate=rate).take(*feed)["alert"].fill_null("")
    for kind in ("burst", "silence"):
        # Bursts overlap, so the standard error comes from the means of long stretches.
        assert_mean((alerts == kind).to_numpy().reshape(200, -1).mean(axis=1), rate / 2)


def test_a_burst_and_a_silence_are_flagged_and_each_key_has_its_own_run():
    model = sh.Model(immigration=sh.Poisson(rate=1.0))
    times = np.cumsum([1.0] * 6 + [0.001] * 5 + [1.0, 30.0, 1.0])
    run = Run(model, "off", "alert")
    both = {"times": np.c_[times, np.arange(len(times))].ravel()}
    alerts = run.take(*arrivals_of(both, model, np.tile([0, 1], len(times))))["alert"]
    assert alerts[::2].to_list() == [None] * 10 + ["burst", None, "silence", None]
    assert alerts[1::2].null_count() == len(times)


async def test_a_tick_flags_a_silence_that_has_become_too_long():
    model = sh.Model(immigration=sh.Poisson(rate=1.0))
    ticks = sh.Pipeline([0.0, 9.5], model, every=1.0, emit="time,alert")
    assert [tick["alert"] async for tick in ticks] == [None] * 8 + ["silence"] * 2


def test_the_first_tick_after_a_burst_shows_it_also_across_a_restart():
    model = sh.Model(immigration=sh.Poisson(rate=1.0))
    flood = [(3.5 + k / 1000, "a") for k in range(9)]
    events = sorted([*flood, *((k + 0.25, key) for k in range(6) for key in "ab"), (30.0, "b")])
    rows = [{"time": time, "key": key} for time, key in events]
    for cut in range(1, len(rows)):
        state, frames = None, []
        for part in (rows[:cut], rows[cut:]):
            processor = Processor(model, every=2.0, emit="key,time,alert")
            if state:
                processor.restore(state, {}, "the state", "")
            frames += [r.frame for r in processor.process(Decoder("", "", key="key").rows(part))]
            state = processor.save({}, {})
        bursts = [row for frame in frames for row in frame.rows() if row[2] == "burst"]
        assert bursts == [("a", 4.0, "burst")]


def test_a_tick_has_only_the_keys_stored_again_whose_burst_it_shows():
    processor = Processor(sh.Model(immigration=sh.Poisson(rate=1.0)), every=1.0, emit="alert")
    rows = [{"time": 0.1, "key": "b"}, *({"time": 0.5 + k / 1e4, "key": "a"} for k in range(9))]
    list(processor.process(Decoder("", "", key="key").rows(rows)))
    bank = processor._stages.keys.bank
    bank.round += 1
    list(processor.advance(1.0))
    assert bank.changed(bank.round - 1).tolist() == [processor._stages.roster.slots["a"]]


@pytest.mark.slow
def test_a_run_with_no_model_learns_one_for_each_key_and_saves_them(tmp_path):
    times = simulated(MODEL, 6000)["times"]
    rows = [f"{key},{t * unit}" for key, unit in (("a/b", 1.0), ("..", 1e-4)) for t in times]
    (tmp_path / "e.csv").write_text("\n".join(["key,time", *rows]))
    done = cli("run", "e.csv", "--key", "key", "--save-model", "learnt", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    records = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(records) == len(rows)
    assert (records[0]["intensity"], records[-1]["intensity"] > 0) == (None, True)
    slow, fast = (sh.load(tmp_path / "learnt" / name) for name in ("a%2Fb.json", "...json"))
    assert slow.branching_ratio == pytest.approx(MODEL.branching_ratio, abs=0.1)
    assert fast.mean_rate == pytest.approx(1e4 * slow.mean_rate, rel=1e-3)


def test_an_option_of_the_other_learner_is_refused(tmp_path):
    done = cli("run", "e.csv", "--window", 100, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (
        1,
        "error: --window goes with --learn window; add that\n",
    )
