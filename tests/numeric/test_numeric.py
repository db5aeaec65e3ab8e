import math
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from streamhawkes._numeric.cache import _described
from streamhawkes._numeric.laws import LogGrid, deposit
from streamhawkes._numeric.vector import BLOCK, decay_all, largest, log, sum_of_logs
from streamhawkes.events import separate

from support import ROOT


def test_vector_exp_is_within_rounding_of_the_library():
    x = np.r_[0, np.geomspace(1e-18, 344, 100_000)]
    out = np.empty(len(x))
    decay_all(1.0, x, out)
    np.testing.assert_allclose(out, np.exp(-x), rtol=7e-16)


def test_vector_log_is_within_rounding_of_the_library():
    x = np.r_[np.geomspace(1e-300, 1e300, 2001), np.linspace(0.5, 2, 2001)]
    np.testing.assert_allclose([log(value) for value in x], np.log(x), rtol=7e-16)


def test_the_largest_is_found_among_any_signs():
    for values in ([-np.inf, -3, -2.5], [-1, 0.5, -np.inf], [-np.inf], [1, np.inf]):
        assert largest(np.array(values, float)) == max(values)


def test_a_grid_keeps_weighted_sums_of_smooth_functions():
    rng, grid = np.random.default_rng(0), LogGrid(1e-3, 50, 0.04)
    values, weights = np.sort(np.r_[1e-3, 50, 10 ** rng.uniform(-3, 1.5, 5000)]), rng.random(5002)
    totals = np.zeros(len(grid.nodes))
    deposit(values.copy(), weights, grid.origin, grid.step, totals)
    assert totals @ np.sqrt(grid.nodes) == pytest.approx(weights @ np.sqrt(values), rel=1e-11)


def test_vector_exp_is_zero_far_out():
    out = np.ones(4)
    decay_all(1.0, np.array([346, 1e4, 1e300, np.inf]), out)
    assert out.tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("decades", [(-300, -290), (-300, 300), (290, 300), (0.3, 0.301)])
def test_one_log_of_a_block_equals_the_sum_of_logs(decades):
    values = 10 ** np.random.default_rng(0).uniform(*decades, BLOCK)
    assert sum_of_logs(values) == pytest.approx(math.fsum(np.log(values)), rel=1e-13)


def test_times_that_rounding_tied_move_by_one_float_each():
    step = np.spacing(1.0)
    times = separate(np.array([1, 1, 1, 1 + step, 3]))
    assert times.tolist() == [1, 1 + step, 1 + 2 * step, 1 + 3 * step, 3]


@pytest.mark.slow
def test_code_compiles_where_no_cache_can_be_written():
    # numba finds no place for its cache when it is told to look only where notebooks keep theirs.
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    code = (
        "from streamhawkes._numeric.vector import decay; print(decay(0.0), decay.stats.cache_path)"
    )
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.split() == [b"1.0", b"None"]


@pytest.mark.slow
def test_a_cached_caller_follows_a_change_to_its_callee_and_to_nothing_else(tmp_path):
    for folder in ("_base", "_numeric"):
        source, copy = (root / "streamhawkes" / folder for root in (ROOT, tmp_path))
        shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "streamhawkes/__init__.py").touch()
    code = (
        "import numpy as np; from streamhawkes._numeric import cores, jit;"
        "print(cores.inherited(np.zeros(3), np.ones(1))[0, 0], jit.compilations() > 0)"
    )

    def run():
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)

    assert [run(), run()] == ["2.0 True\n", "2.0 False\n"]
    callee = tmp_path / "streamhawkes/_numeric/vector.py"
    callee.write_text(callee.read_text().replace("total += values[i]", "total += 2 * values[i]"))
    assert run() == "4.0 True\n"
    callee.write_text(
        "# Every line moves.\n" + callee.read_text().replace("top = -0x7", "top = -0x6")
    )
    assert run() == "4.0 False\n"


USES_OTHERS = """
from streamhawkes import other
from streamhawkes._numeric.jit import jit
from streamhawkes.other import STEP, Pair

@jit
def total(pair: Pair | None):
    return pair.first * STEP + other.TABLE[0]
"""
OTHER = """
import typing, numpy
STEP, TABLE = 1, numpy.full(5000, 100)
Pair = typing.NamedTuple("Pair", [("first", int), ("second", int)])
"""


@pytest.mark.slow
def test_cached_code_follows_the_constants_and_named_tuples_of_a_file_without_any(tmp_path):
    package = tmp_path / "streamhawkes"
    for folder in ("_base", "_numeric"):
        shutil.copytree(ROOT / "streamhawkes" / folder, package / folder)
    (package / "__init__.py").touch()
    (package / "user.py").write_text(USES_OTHERS)
    code = "from streamhawkes.user import *; print(total(Pair(first=1, second=5)))"
    other, found = OTHER, []
    swapped = '("first", int), ("second", int)', '("second", int), ("first", int)'
    for old, new in [("", ""), ("= 1,", "= 2,"), ("100", "200"), swapped]:
        (package / "other.py").write_text(other := other.replace(old, new))
        found.append(subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path))
    assert list(map(int, found)) == [101, 102, 202, 202]


def test_a_tables_last_digits_do_not_make_cached_code_stale():
    table = np.exp(-0.3 * np.arange(400))
    assert (
        _described(np.nextafter(table, 0) - 1e-17)
        == _described(table)
        != _described(table * 1.000001)
    )
