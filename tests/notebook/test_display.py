import os
import pickle
import sys
from html.parser import HTMLParser
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import streamhawkes as sh

from support import MODELS, ROOT, hawkes

NAMES = ["<img src=x>", r"$\bad$"]
TIMES = sh.simulate(hawkes(0.5, [0.5], [2]), 300, seed=1)
WEEKLY = sh.PeriodicRate(period=168, rates=np.linspace(1, 2, 168))
NETWORK = sh.Model(
    immigration=sh.MultiPoisson(types=[*NAMES, *map(str, range(18))], rates=[WEEKLY] * 20),
    kernel=sh.DelayedExpSum(weights=np.full((20, 20, 2), 0.01), decays=[1, 2]),
)
SHOWN = {
    **{
        name: lambda name=name: MODELS[name]
        for name in ("poisson", "omori", "arma", "gamma", "piecewise")
    },
    "named network": lambda: NETWORK,
    "named fleet": lambda: sh.Fleet(dict.fromkeys(NAMES, MODELS["hawkes"]), MODELS["poisson"]),
    "named fit": lambda: sh.fit(TIMES, types=np.resize(NAMES, len(TIMES))),
    "check": lambda: sh.goodness_of_fit(MODELS["hawkes"], TIMES),
    "named keys": lambda: sh.fit(dict.fromkeys(NAMES, TIMES), per_key=True),
    "backtest": lambda: sh.backtest(TIMES, horizon=2),
}


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("name", SHOWN)
@pytest.mark.slow
def test_a_model_or_a_result_has_a_short_repr_a_card_and_plots(name):
    shown = SHOWN[name]()
    assert len(repr(shown)) < 300
    assert repr(pickle.loads(pickle.dumps(shown))) == repr(shown)
    card = Parsed(html := shown._repr_html_())
    assert len(html) < 100_000
    assert "table" in card.tags
    assert "img" not in card.tags
    assert all(text in card.text for text in NAMES) == name.startswith("named")
    axes = shown.plot()
    axes[0].figure.draw_without_rendering()
    assert all(ax.has_data() or ax.texts for ax in axes)
    pyplot.close(axes[0].figure)


def test_a_small_models_repr_is_whole():
    model = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
    assert eval(repr(model), {name: getattr(sh, name) for name in sh.__all__}) == model


SLOW_TASK = """
import pickle, time
from streamhawkes.fit import _fit

def slowly(request, serve=_fit._serve):
    request.progress("<b>resting</b>")
    time.sleep(3)
    return serve(request)

_fit._serve = slowly
_ = pickle.dumps(sh.fit(np.arange(50.0) ** 1.5))
"""


@pytest.mark.slow
def test_the_example_runs_in_a_kernel_and_a_long_fit_shows_its_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(ROOT / "examples" / "features.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(SLOW_TASK))
    displayed = []

    class Client(NotebookClient):
        def process_message(self, msg, cell, cell_index):
            displayed.append(msg["content"].get("data", {}).get("text/plain"))
            return super().process_message(msg, cell, cell_index)

    Client(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    *outputs, progress = (out for cell in notebook.cells for out in cell.get("outputs", ()))
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert kinds.count("text/html") >= 4
    assert kinds.count("image/png") == 2
    alone, with_forecasts = map(float, outputs[-1]["text"].split()[-3::2])
    assert with_forecasts > alone + 0.1
    assert any(text and text.startswith("fitting: <b>resting</b> (") for text in displayed)
    assert progress["data"] == {"text/plain": ""}
