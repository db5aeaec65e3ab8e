"""Rollouts, disks, threads and processes on an ordinary bad day."""

import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes._base import sync_file, sync_folder
from streamhawkes.io import EventBatch
from streamhawkes.model import _fleet
from streamhawkes.stream import Processor, SingleStream

from feeds import MODEL, lines
from support import command, hawkes


def fleet_of(rate, keys="abcd"):
    return sh.Fleet({key: sh.Model(immigration=sh.Poisson(rate=rate)) for key in keys})


def at_second_file(monkeypatch, upset):
    real, read = _fleet.load, []

    def load(path):
        read.append(path)
        if len(read) == 2:
            upset()
        return real(path)

    monkeypatch.setattr(_fleet, "load", load)


def test_a_link_that_moves_while_it_is_read_gives_one_whole_fleet(tmp_path, monkeypatch):
    fleet_of(1.0).save(tmp_path / "old")
    fleet_of(2.0).save(tmp_path / "new")
    (link := tmp_path / "models").symlink_to("old")
    at_second_file(monkeypatch, lambda: (link.unlink(), link.symlink_to("new")))
    assert sh.Fleet.load(link) == fleet_of(1.0)


@pytest.mark.parametrize("keys", ["ad", "e"], ids=["replaced", "added"])
def test_a_folder_that_changes_while_it_is_read_is_refused(keys, tmp_path, monkeypatch):
    fleet_of(1.0).save(tmp_path)
    at_second_file(monkeypatch, lambda: fleet_of(2.0, keys).save(tmp_path))
    with pytest.raises(sh.ModelError, match="changed while it was read"):
        sh.Fleet.load(tmp_path)


def test_a_rollout_waits_for_a_copy_to_end_and_logs_its_counts(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO")
    pipeline = sh.Pipeline([{"time": 1.0, "id": "a"}], fleet_of(1.0, "abcz"), key="id")
    fleet_of(1.0, "a").save(tmp_path)
    rest = iter(["b", "cd", ""])

    def copy_more(seconds):
        for key in next(rest):
            fleet_of(2.0)["a"].save(tmp_path / f"{key}.json")

    monkeypatch.setattr(_fleet, "_QUIET_SECONDS", 1e3)
    monkeypatch.setattr(_fleet.time, "sleep", copy_more)
    pipeline.deploy(tmp_path)
    assert "4 keys (1 new, 2 changed, 1 as before, 1 gone), and no default" in caplog.text
    assert "leave out 1 key that had one, such as 'z'" in caplog.text


def test_a_key_named_like_a_macos_sidecar_keeps_its_model(tmp_path):
    fleet = fleet_of(1.0, ["A", "._A", "B"])
    fleet.save(tmp_path)
    for name in ("._B.json", "._gone.json"):
        (tmp_path / name).write_bytes(b"\0\5\x16\7\0\2\0\0Mac OS X")
    assert sh.Fleet.load(tmp_path) == fleet


@pytest.mark.skipif(sys.platform != "linux", reason="it watches the process in /proc")
@pytest.mark.slow
def test_a_hangup_during_the_start_is_a_rollout(tmp_path):
    MODEL.save(tmp_path / "model.json")
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    words = command("run", "-", "--model", tmp_path / "model.json")
    with subprocess.Popen(words, text=True, **pipes) as process:
        while "numpy" not in Path(f"/proc/{process.pid}/maps").read_text():
            time.sleep(0.005)
        process.send_signal(signal.SIGHUP)
        assert any("deployed" in line for line in process.stderr)
        records, _ = process.communicate("1\n2\n")
    assert (process.returncode, len(records.splitlines())) == (0, 2)


def failing_for_folders(code):
    real = os.fsync

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))
        real(descriptor)

    return fsync


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP])
async def test_a_run_goes_on_where_folders_cannot_be_synced(code, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_for_folders(code))
    for times in ([1.0, 2.0], [1.0, 2.0, 3.0]):
        await sh.Pipeline(times, MODEL, checkpoint=tmp_path / "state").run(tmp_path / "out.jsonl")
    assert [record["seq"] for record in lines(tmp_path / "out.jsonl")] == [1, 2, 3]
    monkeypatch.setattr(os, "fsync", failing_for_folders(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        sync_folder(tmp_path)


@pytest.mark.parametrize("supported", [True, False])
def test_on_macos_a_sync_asks_for_the_drives_cache_too(supported, tmp_path, monkeypatch):
    calls = []

    def control(*arguments):
        calls.append(arguments)
        if not supported:
            raise OSError(errno.ENOTSUP, "not on this share")

    with (tmp_path / "file").open("wb") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", control)
        sync_file(file.fileno())
        assert calls == [(file.fileno(), 51)]


@pytest.mark.slow
def test_damaged_files_in_the_cache_are_made_anew(tmp_path):
    code = "from streamhawkes._numeric.jit import compilations\n"
    code += "from streamhawkes.learn.online._champion import is_copy\n"
    code += "print(is_copy(2.0), compilations())"

    def run():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split()

    assert run() == ["True", "1"]
    for pattern, damage in (("*.nbi", b""), ("*.nbc", b""), ("*.nbi", b"\0" * 99)):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damage)
        assert run() == ["True", "1"]
    assert run() == ["True", "0"]


@pytest.mark.parametrize("size", [1, 500])
def test_a_learner_that_threads_share_is_that_of_the_events_it_took(size):
    start = hawkes(3.0, [0.1], [40.0])
    shared, pieces = (
        sh.OnlineEM(start),
        iter(sh.simulate(MODEL, 1e5, seed=1)[:20_000].reshape(-1, size)),
    )

    def feed(_):
        taken = []
        for times in pieces:
            with suppress(sh.InputError):  # The other thread has come first with later times.
                shared.update(times.item()) if size == 1 else shared.update_many(times)
                taken += times.tolist()
        return taken

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            taken = sorted(time for times in pool.map(feed, range(4)) for time in times)
    finally:
        sys.setswitchinterval(interval)
    alone = sh.OnlineEM(start)
    alone.update_many(taken)
    assert shared.events == len(taken)
    assert shared.intensity() == pytest.approx(alone.intensity(), rel=1e-9)
    assert shared.model.branching_ratio == pytest.approx(alone.model.branching_ratio, rel=1e-9)


def one_event(time):
    return EventBatch(times=np.array([time]), written=pl.Series([time]), places=np.arange(1))


@pytest.mark.parametrize(
    ("make", "inner", "give"),
    [
        (sh.track, "_score", lambda state, time: state.update_many([time])),
        (SingleStream, "_gap_to", SingleStream.learn),
        (Processor, "_take", lambda processor, time: list(processor.process(one_event(time)))),
    ],
)
def test_a_second_thread_is_refused_by_what_is_not_to_be_shared(make, inner, give, monkeypatch):
    state, inside, go_on = make(MODEL), threading.Event(), threading.Event()
    real = getattr(type(state), inner)
    monkeypatch.setattr(
        type(state), inner, lambda *args: (inside.set(), go_on.wait(30), real(*args))[2]
    )
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(give, state, 1.0)
        inside.wait(30)
        with pytest.raises(sh.InputError, match="another thread"):
            give(state, 2.0)
        go_on.set()
        first.result()
    give(state, 2.0)


FORKING = """
import multiprocessing, streamhawkes as sh

def attempt(name):
    try:
        {"read": lambda: sh.read_events("in.csv"), "run": lambda: sh.Pipeline("in.csv"),
         "fit": lambda: sh.fit(events, order=0),
         "learn": lambda: sh.OnlineEM(model).update_many(events)}[name]()
    except sh.InputError as error:
        return "spawn" in str(error)

def in_child(name):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(attempt, [name]).get(200)

assert in_child("read") is None
events, model = sh.read_events("in.csv"), sh.Model(immigration=sh.Poisson(rate=1.0))
assert [in_child(name) for name in ("read", "run", "fit", "learn")] == [True, True, None, None]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.slow
def test_a_child_forked_after_reading_is_told_what_to_do(tmp_path):
    pl.DataFrame({"time": sh.simulate(MODEL, 100, seed=1)}).write_csv(tmp_path / "in.csv")
    subprocess.run([sys.executable, "-c", FORKING], cwd=tmp_path, check=True)
