"""What lies behind a state stays out of its public class and of its pickles."""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.filters import Arrivals, _filter, new_state
from streamhawkes.learn.online import _smoothing

TESTS = Path(__file__).parents[1]
NAMES = "hawkes", "typed", "weibull", "arma"
MODELS = {name: sh.load(TESTS / f"stored/format-1/models/{name}.json") for name in NAMES}


class Counting(sh.OnlineEM):
    def __init__(self, label):
        super().__init__(MODELS["hawkes"], half_life=50)
        self._label = label


@pytest.mark.parametrize("kind", [sh.State, sh.OnlineEM])
def test_a_public_class_has_only_its_released_members(kind):
    released = json.loads((TESTS / "released/7c97d39.json").read_text())["streamhawkes"]
    members = {f"{kind.__name__}.{name}" for name in dir(kind) if name[0] != "_"}
    names = "count_quantile", "p_event", "expected_wait_by_type", "wait_quantile_by_type"
    added = {f"{kind.__name__}.{name}" for name in names}
    assert members <= {*released, *added}


@pytest.mark.parametrize("make", [sh.track, sh.OnlineEM])
@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_names_nothing_private_and_keeps_a_silence(name, make):
    model = MODELS[name]
    kind = model.types[0] if model.types else None
    state = make(model, start=0, ties="merge")
    state.update(1.0, kind)
    state = state.at(2.0)
    state.label = "mine"
    data = pickle.dumps(state)
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    private = {w for w in words if w.startswith("_") or ("streamhawkes" in w and "._" in w)}
    assert private <= {"_reconstruct", "_frombuffer"}  # NumPy's own.
    twin = pickle.loads(data)
    assert (type(twin), twin.label) == (type(state), "mine")
    with pytest.raises(sh.InputError, match="inside the silence"):
        twin.update(2.0, kind)
    assert twin.update(3.0, kind) == state.update(3.0, kind) == twin.update(3.0, kind)


def test_a_subclass_of_online_em_comes_back_as_itself():
    learner = Counting("mine")
    twin, times = pickle.loads(pickle.dumps(learner)), np.arange(200.0)
    assert (type(twin), twin._label) == (Counting, "mine")
    twin.update_many(times)
    learner.update_many(times)
    assert twin.model == learner.model


@pytest.mark.parametrize("make", [sh.track, sh.OnlineEM])
def test_a_pickle_of_a_later_format_is_refused(make):
    state = make(MODELS["hawkes"])
    with pytest.raises(sh.InputError, match="format 2"):
        state.__setstate__(state.__reduce__()[2] | {"format": 2})


def test_rows_follow_mixed_streams_as_their_own_states_do():
    model, slots = MODELS["hawkes"], np.array([0, 1, 1, 0, 1])
    arrivals = Arrivals(np.array([0, 0, 0.5, 2, 2.5]), np.array([1, 1.5, 2, 3, 4.5]))
    shared = new_state(model).rows()
    rows = np.tile(shared.blank, (2, 1))
    updates, _ = shared.take(rows, slots, arrivals)
    for slot in range(2):
        state, events = new_state(model), np.flatnonzero(slots == slot)
        assert (
            state.score(arrivals[events]).log_score.tolist() == updates.log_score[events].tolist()
        )
        assert shared.state(rows[slot]).intensity(9.0) == state.intensity(9.0)
    assert new_state(MODELS["weibull"]).rows() is None


@pytest.mark.parametrize(("module", "make"), [(_filter, sh.track), (_smoothing, sh.OnlineEM)])
def test_a_family_with_no_folder_is_refused_by_name(module, make, monkeypatch):
    monkeypatch.setattr(module, "family_module", lambda package, family: None)
    with pytest.raises(sh.ModelError, match="renewal immigration"):
        make(MODELS["weibull"])
