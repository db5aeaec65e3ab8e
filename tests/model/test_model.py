import json
import math

import numpy as np
import pytest
from scipy import integrate, stats

import streamhawkes as sh

from support import hawkes

KERNELS = [
    sh.ExpSum(weights=[0.1 + 0.2, 1 / 3], decays=[2e-7, 5e6]),
    sh.Critical(weights=[1, 2, 4], decays=[1, 2, 3]),
    sh.Omori(weight=0.7, exponent=1.3, offset=0.01, tolerance=1e-8),
]


@pytest.mark.parametrize("kernel", [*KERNELS, None])
def test_a_saved_model_loads_equal(kernel, tmp_path):
    model = sh.Model(immigration=sh.Poisson(rate=math.pi), kernel=kernel)
    model.save(tmp_path / "m.json")
    assert sh.load(tmp_path / "m.json") == model
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]


def test_the_file_of_format_1_is_as_documented(tmp_path):
    content = {
        "format": 1,
        "immigration": {"kind": "poisson", "rate": 0.5},
        "kernel": {"kind": "exp-sum", "weights": [0.4], "decays": [2.0]},
    }
    (tmp_path / "m.json").write_text(json.dumps(content), encoding="utf-8-sig")
    assert sh.load(tmp_path / "m.json") == hawkes(0.5, [0.4], [2])
    assert hawkes(0.5, [0.4], [2]).to_dict() == content


def test_a_model_is_frozen():
    with pytest.raises(ValueError, match="frozen"):
        hawkes(1, [0.5], [2]).kernel.decays = (3,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sh.ExpSum(weights=[0.5], decays=[-2]), r"(?s)decays.0.*positive.*-2"),
        (lambda: sh.ExpSum(weights=[math.nan], decays=[2]), r"(?s)weights.0.*nan"),
        (lambda: sh.ExpSum(weights=[0.5], decays=[1, 2]), "1 weights and 2 decays"),
        (lambda: sh.ExpSum(weights=[], decays=[]), "at least one"),
        (lambda: sh.Critical(weights=[0], decays=[1]), "not all be 0"),
        (lambda: sh.Omori(weight=0.5, exponent=1, offset=1), "greater than 1"),
        (lambda: sh.Poisson(rate=math.inf), "finite"),
        (lambda: sh.Poisson(rate=True), "must be a number"),
        (lambda: sh.Poisson(rate=1, decay=2), "decay"),
    ],
)
def test_bad_parameters_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:40], r"line 1, column \d+: not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[1]", 'no "format"'),
        (lambda text: "[" * 100_000, "not a model file"),
        (lambda text: text.replace('"format": 1', '"format": 9'), "format 9.*upgrade"),
        (lambda text: text.replace("2.0", "-2.0"), r"decays\[0\]: must be a positive"),
        (lambda text: text.replace("2.0", "NaN"), r"decays\[0\].*nan"),
        (lambda text: text.replace('"kernel"', '"kernal"'), 'no "kernel"'),
        (lambda text: text.replace("exp-sum", "cubic"), "cubic"),
    ],
)
def test_a_damaged_file_gets_one_line_with_the_place(damage, message, tmp_path):
    path = tmp_path / "m.json"
    path.write_text(damage(json.dumps(hawkes(0.5, [0.4], [2]).to_dict())))
    with pytest.raises(sh.ModelError, match=message) as caught:
        sh.load(path)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    hawkes(1, [0.5], [2]).save(tmp_path / "m.json")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        hawkes(9, [0.5], [2]).save(tmp_path / "m.json")
    assert sh.load(tmp_path / "m.json").immigration.rate == 1
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("kernel", KERNELS[1:])
def test_a_kernels_integral_is_that_of_its_values(kernel):
    assert kernel.integral(3.0) == pytest.approx(integrate.quad(kernel, 0, 3)[0], rel=1e-8)
    assert kernel.integral(np.inf) == pytest.approx(kernel.branching_ratio)
    assert kernel(-1.0) == 0


@pytest.mark.parametrize("exponent", [1.01, 1.3, 2.5, 12])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-11])
def test_the_stated_error_of_a_power_law_is_its_real_one(exponent, tolerance):
    omori = sh.Omori(weight=0.7, exponent=exponent, offset=0.03, tolerance=tolerance)
    stand_in = omori.as_exp_sum()
    lags = np.r_[0, np.geomspace(1e-6, stand_in.max_lag, 7001)]
    exact = 0.7 * stats.lomax(exponent - 1, scale=0.03).pdf(lags)
    error = np.abs(stand_in.kernel(lags) / exact - 1).max()
    assert error == pytest.approx(stand_in.error, rel=0.03)
    assert error < tolerance
    assert stand_in.kernel.branching_ratio == pytest.approx(0.7, rel=1e-14)
    np.testing.assert_allclose(omori(lags), exact, rtol=1e-12)
