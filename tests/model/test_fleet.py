"""A model for each key, and its folder."""

import pickle

import pytest

import streamhawkes as sh

from naive_learn import FAMILIES
from support import ROOT

KEYS = ["A/1", "..", ".", "", "b", "B", "CON", "nul.txt", "a+b", "%41", "A", "é" * 512, "É" * 512,
        "x" * 1024, "x" * 1023 + "y", "default", "default.model", "\0\n", "Zürich"]  # fmt: skip


def poisson(rate):
    return sh.Model(immigration=sh.Poisson(rate=rate))


def test_any_key_has_a_safe_file_and_comes_back(tmp_path):
    models = {key: poisson(k + 1.0) for k, key in enumerate(KEYS)}
    sh.Fleet(models, poisson(0.5)).save(folder := tmp_path / "models")
    names = [path.name for path in folder.iterdir()]
    assert [path.name for path in tmp_path.iterdir()] == ["models"]
    assert len({name.lower() for name in names}) == len(KEYS) + 1
    assert all(name.isascii() and len(name) < 240 for name in names)
    assert not {"con", "nul"} & {name.lower().partition(".")[0] for name in names}
    for _ in range(2):
        loaded = sh.Fleet.load(folder)
        assert {key: loaded.model_for(key) for key in KEYS} == models
        assert loaded.model_for("unseen") == poisson(0.5)
        loaded.save(folder := tmp_path / "again")


def test_saving_again_replaces_its_own_keys_and_keeps_the_others(tmp_path):
    sh.Fleet({"b": poisson(1), "c": poisson(2)}).save(tmp_path)
    sh.Fleet({"B": poisson(3)}).save(tmp_path)
    sh.Fleet({"b": poisson(4)}).save(tmp_path)
    assert sh.Fleet.load(tmp_path) == {"b": poisson(4), "c": poisson(2), "B": poisson(3)}


def test_a_folder_that_is_half_written_or_holds_no_model_is_refused(tmp_path, monkeypatch):
    with pytest.raises(sh.ModelError, match="holds no model"):
        sh.Fleet.load(tmp_path)
    sh.Fleet({"a": poisson(1)}).save(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(sh.Model, "save", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            sh.Fleet({"a": poisson(2)}).save(tmp_path)
    with pytest.raises(sh.ModelError, match="is being written"):
        sh.Fleet.load(tmp_path)


def test_a_folder_of_format_1_is_a_fleet():
    folder = ROOT / "tests/stored/format-1/saved/folder"
    fleet = sh.Fleet.load(folder)
    assert len(fleet) == len(list(folder.iterdir()))
    assert fleet["a/b"] == sh.load(folder / "a%2Fb.json") != fleet["a%2Fb"]
    assert fleet.default is None


def test_models_with_other_types_are_refused_and_a_fleet_is_pickled():
    with pytest.raises(sh.ModelError, match="key 'b' has the types"):
        sh.Fleet({"a": FAMILIES["hawkes"], "b": FAMILIES["typed"]})
    fleet = sh.Fleet({7: FAMILIES["arma"], None: FAMILIES["hawkes"]})
    assert pickle.loads(pickle.dumps(fleet)) == sh.Fleet(
        {"7": FAMILIES["arma"]}, FAMILIES["hawkes"]
    )
