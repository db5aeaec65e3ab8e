"""A family is found by its folder, and a refit keeps a model's form."""

import subprocess
import sys

import pytest

import streamhawkes as sh
from streamhawkes.events import to_windows
from streamhawkes.fit import families, request_like, run
from streamhawkes.fit._families import face_of

KERNEL = sh.ExpSum(weights=[0.4], decays=[3.0])
LAWS = {
    "periodic": sh.Poisson(rate=sh.PeriodicRate(period=10, phase=1, rates=[0.5, 2])),
    "gamma": sh.Renewal(law="gamma", shape=3, scale=0.4),
    "hidden": sh.ShotNoise(rate=0.5, kernel=sh.ExpSum(weights=[2], decays=[9]), observed=False),
}


def test_every_listed_folder_fits_a_family():
    assert families()[:5] == ("hawkes", "renewal", "arma", "neyman-scott", "auto")
    assert all(callable(face_of(name).fit_family) for name in families() if name != "auto")


def test_listing_the_families_loads_none_of_them():
    code = "import sys; from streamhawkes.fit import families; families(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "scipy", "polars"} & {*loaded}


def test_a_law_with_no_folder_is_refused_by_name():
    with pytest.raises(sh.ModelError, match="tidal immigration cannot be fitted"):
        face_of("tidal")


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_a_refit_changes_only_the_numbers(law):
    model = sh.Model(immigration=law, kernel=KERNEL)
    windows = to_windows(sh.simulate(model, 100, seed=1), None, None, "error")
    found = run(request_like(model, windows)).model

    def form(value):
        if isinstance(value, dict):
            return {name: form(item) for name, item in value.items()}
        return len(value) if isinstance(value, list | tuple) else isinstance(value, float) or value

    assert found != model
    assert form(found.to_dict()) == form(model.to_dict())
