"""`warm` fills the cache, and an install that cannot be written reads it."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support import MODELS, ROOT, cli

pytestmark = pytest.mark.slow

NOBODY = 65534
# Root may write anywhere. It may also be the only user who may read this Python, so the program
# first loads what it needs, and gives up its rights before numba has looked for a place.
PROGRAM = f"""
import json, os, sys
import numba
from streamhawkes._numeric.jit import compilations

numba.njit(lambda x: x + 1)(1), numba.njit(lambda x: x * 2.0)(1.0)
source = compile(open("module.py").read(), os.path.abspath("module.py"), "exec")
if sys.argv[1] == "locked" and os.getuid() == 0:
    os.setgid({NOBODY})
    os.setuid({NOBODY})
module = sys.modules["streamhawkes.module"] = type(sys)("streamhawkes.module")
exec(source, vars(module))
values = [module.double(json.loads(text)) for text in sys.argv[2:]]
print(json.dumps([values, compilations(), os.access(".", os.W_OK)]))
"""
MODULE = "from streamhawkes._numeric.jit import jit\n@jit\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def install():
    """A folder that any user may enter, as pytest's own are not."""
    folder = Path(tempfile.mkdtemp())
    folder.chmod(0o755)
    (folder / "module.py").write_text(MODULE)
    yield folder
    subprocess.run(["chmod", "-R", "u+w", folder], check=True)
    shutil.rmtree(folder)


def call(folder, rights, *values, **environment):
    """The doubled values, and how many functions were compiled for them."""
    if rights == "locked":
        subprocess.run(["chmod", "-R", "a-w,a+rX", folder], check=True)
    known = {k: value for k, value in os.environ.items() if not k.startswith("NUMBA_")}
    environment = known | {"XDG_CACHE_HOME": str(folder / "home")} | environment
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, rights, *map(str, values)],
        cwd=folder, env=environment, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    *found, writable = json.loads(done.stdout)
    assert writable == (rights != "locked")
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="it sets rights and homes as Linux has them")
@pytest.mark.parametrize("place", [None, "cache"])
def test_a_cache_that_cannot_be_written_is_read(install, place):
    named = {"NUMBA_CACHE_DIR": str(install / place)} if place else {}
    assert call(install, "free", 2, **named) == [[4], 1]
    assert list((install / (place or "__pycache__")).rglob("*.nbc"))
    assert call(install, "locked", 2, **named) == [[4], 0]
    assert call(install, "locked", 2, 0.25, **named) == [[4, 0.5], 1]


@pytest.mark.skipif(sys.platform != "linux", reason="it sets rights and homes as Linux has them")
def test_what_such_a_cache_lacks_is_kept_in_the_users_own(install):
    call(install, "free", 2)
    with tempfile.TemporaryDirectory() as home:
        Path(home).chmod(0o777)
        for compiled in (1, 0):
            assert call(install, "locked", 2, 0.25, XDG_CACHE_HOME=home) == [[4, 0.5], compiled]


def test_after_warm_a_run_compiles_nothing(tmp_path):
    MODELS["poisson"].save(model := tmp_path / "m.json")
    (tmp_path / "e.csv").write_text("time,id\n2024-01-02 10:00:00,a\n2024-01-02 10:00:01,a\n")
    empty = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "cwd": ROOT}
    warmed = cli("warm", "--model", model, "--learn", "off", **empty)
    assert (warmed.returncode, warmed.stdout) == (0, "")
    assert "compiling for this machine" in warmed.stderr
    flags = "--key", "id", "--lateness", 1, "--alert-rate", 0.01, "--checkpoint", tmp_path / "state"
    flags += "--dead-letter", tmp_path / "dead.jsonl", "--emit", "default,wait_q90,count_q90"
    done = cli("run", tmp_path / "e.csv", "--model", model, *flags, **empty)
    assert len(done.stdout.splitlines()) == 2
    assert "compiling" not in done.stderr
    assert "already" in cli("warm", "--model", model, "--learn", "off", **empty).stderr


def test_warm_refuses_a_learner_that_the_model_cannot_have(tmp_path):
    MODELS["omori"].save(model := tmp_path / "m.json")
    done = cli("warm", "--model", model, "--learn", "online")
    assert done.returncode == 1
    assert "online EM learns a free sum" in done.stderr
    assert "choose from" in cli("warm", "--learn", "sometimes").stderr
