"""The guide at the top of docs/operations.md, as a desk follows it."""

import json
import signal
import subprocess

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh

from support import cli, command, first_events, hawkes

KEYS = ["A/1", "..", "b", "B", "é" * 512]


def ok(*args, cwd):
    done = cli(*args, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_calibrate_deploy_recalibrate_roll_out_and_roll_back(tmp_path):
    times = [first_events(hawkes(1 + k, [0.5], [9]), 40 * 3**k, k) for k in range(len(KEYS))]
    frame = pl.DataFrame(
        {"time": np.concatenate(times), "id": np.repeat(KEYS, list(map(len, times)))}
    )
    frame.sort("time").write_csv(tmp_path / "past.csv")
    fit = ["fit", "past.csv", "--key", "id", "--per-key"]
    assert "A/1" in ok(*fit, "-o", "monday", "--report", "fleet.html", cwd=tmp_path).stdout
    ok(*fit, "-o", "tuesday", "--order", "0", cwd=tmp_path)
    checked = ok("check", "past.csv", "--key", "id", "--model", "monday", "--json", cwd=tmp_path)
    assert {
        key: check["source"] for key, check in json.loads(checked.stdout)["keys"].items()
    } == dict.fromkeys(KEYS, "own")
    (live := tmp_path / "live").symlink_to("monday")
    run = [
        "--key",
        "id",
        "--model",
        "live",
        "--checkpoint",
        "state",
        "--emit",
        "branching_ratio,model_version",
    ]
    ok("run", "past.csv", *run, "--to", "past.jsonl", cwd=tmp_path)
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(
        command("run", "-", *run), cwd=tmp_path, text=True, bufsize=1, **pipes
    ) as process:

        def record(now):
            process.stdin.write(json.dumps({"time": now, "id": "b"}) + "\n")
            record = json.loads(process.stdout.readline())
            return record["seq"], record["model_version"], record["branching_ratio"]

        def switch(target, answer):
            live.unlink()
            live.symlink_to(target)
            process.send_signal(signal.SIGHUP)
            assert any(answer in line for line in process.stderr)

        ratio = sh.Fleet.load(tmp_path / "monday")["b"].branching_ratio
        assert record(400.0) == (361, 1, ratio)
        switch("tuesday", "deployed")
        assert record(401.0) == (362, 2, 0)
        switch("past.csv", "stay as they were")
        assert record(402.0) == (363, 2, 0)
        switch("monday", "deployed")
        assert record(403.0) == (364, 3, ratio)
        process.stdin.close()
        assert process.wait() == 0


@pytest.mark.slow
def test_hours_and_lengths_with_units(tmp_path):
    days = [np.datetime64(f"2024-03-{day:02}T09:30", "ms") for day in (8, 11)]
    seconds = [sh.simulate(hawkes(0.02, [0.5], [1]), 23_400, seed=k) for k in range(2)]
    local = np.concatenate(
        [day + (offsets * 1e3).astype(int) for day, offsets in zip(days, seconds, strict=True)]
    )
    pl.DataFrame({"time": local.astype(str)}).write_csv(tmp_path / "in.csv")
    ok(
        "fit",
        "in.csv",
        "--calendar",
        "XNYS",
        "--time-zone",
        "America/New_York",
        "-o",
        "m.json",
        "--report",
        "r.html",
        cwd=tmp_path,
    )
    assert "of open time (XNYS)" in (tmp_path / "r.html").read_text()
    assert "is rejected" not in ok("check", "in.csv", "-m", "m.json", cwd=tmp_path).stdout
    ticks = ok(
        "run", "in.csv", "-m", "m.json", "--every", "30min", "--horizon", "5min", cwd=tmp_path
    )
    assert [json.loads(line)["horizon"] for line in ticks.stdout.splitlines()] == [300] * 26
