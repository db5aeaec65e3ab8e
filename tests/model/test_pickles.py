"""New pickles name only what is public, and the names in old ones still lead somewhere."""

import copy
import pickle
import pickletools
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import streamhawkes as sh
from streamhawkes._base import _old_pickles
from streamhawkes.counts import INARMA

FILES = sorted((Path(__file__).parents[1] / "stored/format-1/models").glob("*.json"))
MODELS = {file.stem: sh.load(file) for file in FILES}
VALUES = {
    **MODELS,
    "spline": sh.Spline(edges=[0, 1, 2], weights=[0.2, 0.1]),
    "rate": sh.PeriodicRate(rates=[1, 2], period=3),
    "inarma": INARMA(rate=0.4, ar=[0.4], ma=[1.5]),
    "online": sh.OnlineLearning(half_life=None),
    "window": sh.WindowLearning(size=600, interval=2.5),
}


class Poisson(sh.Poisson):
    note: str = ""


class Patient(sh.WindowLearning):
    pass


@pytest.mark.parametrize("value", VALUES.values(), ids=VALUES)
def test_a_new_pickle_names_nothing_private(value):
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        data = pickle.dumps(value, protocol)
        words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
        assert not [word for word in words if "._" in word or "pydantic" in word]
        assert pickle.loads(data) == value
    assert copy.copy(value) == value == copy.deepcopy(value)


def test_a_subclass_comes_back_as_itself():
    law, settings = Poisson(rate=1, note="mine"), Patient(size=700)
    for again in (copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))):
        assert again(law) == again(sh.Model(immigration=law)).immigration == law
        assert again(settings) == settings
        assert type(again(settings)) is Patient


@pytest.mark.parametrize("module", _old_pickles.PICKLED)
def test_every_old_name_leads_somewhere(module):
    if module.startswith("adapters"):
        pytest.importorskip("river")
    for name, place in _old_pickles.PICKLED[module].items():
        home, _, now = place.partition(":")
        assert callable(getattr(import_module(f"streamhawkes.{home}"), now))
        assert callable(pickle.loads(f"cstreamhawkes.{module}\n{name}\n.".encode()))
    assert not hasattr(import_module(f"streamhawkes.{module}"), "never_there")


def test_a_class_may_leave_a_module_that_stays(monkeypatch):
    monkeypatch.setitem(_old_pickles.PICKLED["model._model"], "Former", "model:Poisson")
    assert pickle.loads(b"cstreamhawkes.model._model\nFormer\n.") is sh.Poisson


def test_an_old_pickle_opens_before_anything_is_imported():
    code = r"import pickle; print(pickle.loads(b'cstreamhawkes.model._multi\nMultiPoisson\n.'))"
    assert "MultiPoisson" in subprocess.check_output([sys.executable, "-c", code], text=True)
