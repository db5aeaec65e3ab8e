"""`run` as a process at the end of pipes and signals."""

import json
import os
import pty
import re
import signal
import subprocess
import threading
from contextlib import contextmanager, suppress

import polars as pl
import pytest

from support import MODELS, cli, command


@contextmanager
def running(folder, *args, stderr=subprocess.PIPE):
    MODELS["hawkes"].save(folder / "m.json")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
    args = command("run", *args, "--model", "m.json")
    with subprocess.Popen(args, cwd=folder, bufsize=0, **pipes) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_quiet_feed_answers_each_line_and_ends_cleanly_on_a_signal(number, tmp_path):
    with running(tmp_path, "-") as process:
        for time in (1.5, 2.5):
            process.stdin.write(b'{"time": %f}\n' % time)
            assert json.loads(process.stdout.readline())["time"] == time
        process.send_signal(number)
        assert process.wait() == 0
        assert b"Traceback" not in process.stderr.read()


def test_a_signal_leaves_a_whole_parquet_file(tmp_path):
    with running(tmp_path, "-", "--to", "out.parquet") as process:
        # More than a pipe holds, so the run has begun to read when this returns.
        process.stdin.write(b"time\n" + b"".join(b"%d\n" % t for t in range(50_000)))
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    times = pl.read_parquet(tmp_path / "out.parquet")["time"].to_list()
    assert len(times) > 1000
    assert times == list(range(len(times)))


def test_a_closed_pipe_ends_the_run_quietly(tmp_path):
    pl.DataFrame({"time": range(200_000)}).write_csv(tmp_path / "e.csv")
    with running(tmp_path, "e.csv") as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait() == 0
        assert b"rror" not in process.stderr.read()


@pytest.mark.slow
def test_an_interrupted_file_does_not_pass_for_a_finished_one(tmp_path):
    pl.DataFrame({"time": range(2_000_000)}).write_csv(tmp_path / "e.csv")
    with running(tmp_path, "e.csv", "--emit", "seq") as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        lines = process.stdout.read().splitlines()
        assert process.wait() == 130
    assert json.loads(lines[-1]) == {"seq": len(lines) + 1}


@pytest.mark.slow
def test_a_terminal_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    shown = b""
    with running(tmp_path, "-", "--to", "out.csv", stderr=terminal) as process:
        os.close(terminal)
        process.stdin.write(b"time\n1\n2\noops\n3\n")
        with suppress(OSError):
            while b"1 dead letter" not in shown or b"3 records" not in shown:
                shown += os.read(screen, 4096)
    os.close(screen)
    assert re.search(rb"3 records \| [\d,]+ events/s \| 1 dead letter", shown)


@pytest.mark.slow
def test_a_messy_pipe_gets_ticks_through_its_silence_and_keeps_its_state(tmp_path):
    args = ["--every", "0.05", "--dead-letter", "dead.csv", "--checkpoint", "state"]
    with running(tmp_path, "-", *args, "--lateness", "0.2") as process:
        process.stdin.write(b'{"time": 1.1}\nnot JSON\n{"time": 1.0}\n')
        ticks = [json.loads(process.stdout.readline()) for _ in range(5)]
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    assert [(tick["time"], tick["seq"]) for tick in ticks[1:]] == [
        (1.05, 1),
        (1.1, 2),
        (1.15, 2),
        (1.2, 2),
    ]
    assert pl.read_csv(tmp_path / "dead.csv")["record"].to_list() == ["not JSON"]
    assert list((tmp_path / "state").glob("*.checkpoint"))


def test_a_replay_has_the_files_own_columns_in_time_order(tmp_path):
    (tmp_path / "e.csv").write_text("at,id,size\n2.5,007,4\n1.5,x,\n")
    done = cli("replay", tmp_path / "e.csv", "--time", "at", "--speed", "100")
    assert list(map(json.loads, done.stdout.splitlines())) == [
        {"at": 1.5, "id": "x", "size": ""},
        {"at": 2.5, "id": "007", "size": "4"},
    ]
