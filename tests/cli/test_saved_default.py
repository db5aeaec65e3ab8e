"""The folder that a run saves serves keys that the run never saw."""

import polars as pl

import streamhawkes as sh
from streamhawkes.cli._app import app

from feeds import keyed, lines


def test_a_new_key_gets_the_model_of_a_typical_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = keyed(3, 300)
    slower = pl.col("id").replace_strict({"k0": 1, "k1": 10, "k2": 100})
    events.with_columns(pl.col("time") * slower).sort("time").write_csv("past.csv")
    events.with_columns(id=pl.lit("new")).head(20).write_csv("new.csv")
    for command in ("past.csv --save-model learnt --to a.jsonl", "new.csv -m learnt --to b.jsonl"):
        app(["run", "--key", "id", *command.split()], standalone_mode=False)
    fleet = sh.Fleet.load("learnt")
    assert fleet.default == fleet["k1"]
    assert len(lines(tmp_path / "b.jsonl")) == 20
