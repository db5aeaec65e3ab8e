"""`check` fails by its exit status when it is asked to, and only then."""

import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app

from support import MODELS

MODEL = MODELS["hawkes"]
TIMES = {"true": sh.simulate(MODEL, 500, seed=1), "regular": np.arange(1.0, 300.0)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("m.json")
    frames = [pl.DataFrame({"time": times, "id": key}) for key, times in TIMES.items()]
    pl.concat(frames).write_csv("e.csv")


def check(*words):
    return CliRunner().invoke(app, ["check", "e.csv", *map(str, words)], catch_exceptions=False)


@pytest.mark.parametrize(("key", "status"), [("true", 0), ("regular", 3)])
def test_a_rejected_model_fails_a_strict_check_after_its_results(key, status):
    words = "-m", "m.json", "--where", f"id={key}", "--json"
    usual, strict = check(*words), check(*words, "--strict")
    assert (usual.exit_code, strict.exit_code) == (0, status)
    assert json.loads(strict.stdout) == json.loads(usual.stdout)
    assert ("the residuals reject the model" in strict.stderr) == bool(status)


@pytest.mark.parametrize(
    ("keys", "where", "said"),
    [
        (TIMES, "true", None),
        (TIMES, "true,regular", "1 key with a rejected model, such as 'regular'"),
        (["true"], "true,regular", "1 key with no model, such as 'regular'"),
    ],
)
def test_a_fleet_fails_by_any_of_its_keys(keys, where, said):
    sh.Fleet(dict.fromkeys(keys, MODEL)).save("models")
    done = check("-m", "models", "--key", "id", "--where", f"id={where}", "--strict")
    assert done.exit_code == (3 if said else 0)
    assert said is None or said in done.stderr


@pytest.mark.parametrize("fleet", [False, True])
def test_the_least_gain_decides_whether_or_not_the_model_is_rejected(fleet):
    sh.Fleet(dict.fromkeys(TIMES, MODEL)).save("models")
    words = ["-m", "models", "--key", "id"] if fleet else ["-m", "m.json", "--where", "id=regular"]
    keys = [*TIMES] if fleet else ["regular"]
    gains = [sh.goodness_of_fit(MODEL, TIMES[key]).gain for key in keys]
    gain = np.average(gains, weights=[len(TIMES[key]) for key in keys])
    assert check(*words, "--min-gain", gain - 1e-6).exit_code == 0
    failed = check(*words, "--min-gain", gain + 1e-6)
    assert failed.exit_code == 3
    assert f"the gain is {gain:.4g} nats" in failed.stderr
