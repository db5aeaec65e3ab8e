"""Looking into a checkpoint, and going back to a copy of one."""

import asyncio
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app
from streamhawkes.stream import inspect_checkpoint

from feeds import MODEL, PATIENCE, Live, keyed, lines
from support import ROOT, command

FEED = "time,id\n" + "".join(f"2024-01-02T09:30:0{k},{'abc'[k % 3]}\n" for k in (1, 2, 2, 3, 9))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspected(*words):
    return CliRunner().invoke(app, ["inspect", *map(str, words)], catch_exceptions=False).stdout


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


async def test_it_says_what_a_stopped_run_has_left_and_changes_nothing():
    Path("feed.csv").write_text(FEED + "never,a\n")
    options = {"key": "id", "follow": True, "lateness": 1e6, "reorder_limit": 1}
    async with Live("feed.csv", out := Path("out.jsonl"), checkpoint="state", **options) as live:
        await live.until(lambda: len(lines(out)) == 3 and live.pipeline.totals.dead_letters)
    before, found = contents("state"), json.loads(inspected("state", "--json"))
    assert found.pop("checkpoint") == str(max(Path("state").glob("*.checkpoint")))
    assert found.pop("written")[:4].isdecimal()
    assert found == {
        "format": 3, "damaged": [], "keys": ["a", "b", "c"], "latest": "2024-01-02 09:30:03",
        "events": 3, "merged": 1, "records": 3, "dead_letters": 1, "held": 1, "rollouts": 0,
        "input": "feed.csv", "options": {"key": "id", "ties": "merge"},
        "outputs": {"records": {"file": str(out.resolve()), "bytes": out.stat().st_size}},
    }  # fmt: skip
    assert 'keys       3: "a", "b", "c"\n  latest     2024-01-02 09:30:03 UTC' in inspected("state")
    assert contents("state") == before


async def test_it_names_a_damaged_checkpoint_and_shows_the_one_that_a_rerun_would_use():
    for times in ([1.0], [1.0, 2.0]):
        await sh.Pipeline(times, MODEL, checkpoint="state").run("out.jsonl")
    earlier, last = sorted(Path("state").glob("*.checkpoint"))
    assert inspect_checkpoint(earlier).checkpoint == str(earlier)
    last.write_bytes(last.read_bytes().replace(b"roster/time", b"roster/tine"))
    assert inspected("state").startswith(f"{earlier}\n")
    assert f"{last} is damaged" in inspected("state")
    earlier.write_bytes(b"")
    for path in ("state", last):
        with pytest.raises(sh.InputError, match="has no checkpoint that is whole"):
            inspected(path)
    earlier.unlink(), last.unlink()
    with pytest.raises(sh.InputError, match=r"state has no checkpoint$"):
        inspected("state")


def test_it_reads_every_released_checkpoint():
    folders = {path.parent for path in ROOT.glob("tests/stored/format-*/**/*.checkpoint")}
    found = {folder: inspect_checkpoint(folder) for folder in folders}
    assert {inspection.format for inspection in found.values()} == {1, 2}
    for folder, inspection in found.items():
        assert inspection.events > 0, folder
        assert f"latest     {inspection.latest}" in inspection.summary()


async def test_a_running_service_is_not_disturbed(caplog):
    async def feed():
        for row in keyed(20, 2000).iter_rows(named=True):
            yield row
            await asyncio.sleep(0.001)

    options = {"key": "id", "checkpoint": "state", "checkpoint_interval": 0}
    async with Live(feed(), "out.jsonl", **options) as live:
        await live.until(lambda: live.pipeline.figures.checkpoints)
        found = []
        while len({inspection.checkpoint for inspection in found}) < 20:
            found.append(await asyncio.to_thread(inspect_checkpoint, Path("state")))
    assert not any(inspection.damaged for inspection in found)
    assert [one.events for one in found] == sorted(one.records for one in found)
    assert "damaged" not in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGSTOP")
@pytest.mark.slow
def test_a_backup_of_a_paused_service_is_restored_without_a_lost_or_repeated_record():
    def wait_for(condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    MODEL.save("m.json")
    rows, out = keyed(5, 100).write_csv().splitlines(keepends=True), Path("out.jsonl")
    (feed := Path("feed.csv")).write_text("".join(rows[:200]))
    words = command(
        "run", feed, "--key", "id", "-m", "m.json", "--checkpoint", "state", "--to", out
    )
    with subprocess.Popen([*words, "--follow"], stderr=subprocess.DEVNULL) as service:
        try:
            wait_for(lambda: any(Path("state").glob("*.checkpoint")))
            service.send_signal(signal.SIGSTOP)
            shutil.copytree("state", "backup")
            service.send_signal(signal.SIGCONT)
            with feed.open("a") as file:
                file.writelines(rows[200:])
            wait_for(lambda: len(lines(out)) == 500)
        finally:
            service.terminate()
    whole = out.read_bytes()
    assert 0 < inspect_checkpoint(Path("backup")).records < 200
    shutil.rmtree("state")
    shutil.copytree("backup", "state")
    asyncio.run(sh.Pipeline(feed, MODEL, key="id", checkpoint="state").run(out))
    assert out.read_bytes() == whole
