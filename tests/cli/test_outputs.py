"""What the commands write, and what they refuse to write over."""

import json
import subprocess

import pytest
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app

from support import MODELS, cli, command, first_events


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    for name in ("m.json", "models/a.json"):
        MODELS["hawkes"].save(tmp_path / name)
    rows = [f"{time},a\n" for time in first_events(MODELS["hawkes"], 1500, 1)]
    (tmp_path / "e.csv").write_text("".join(["time,id\n", *rows]))
    (tmp_path / "link.csv").symlink_to("e.csv")
    return tmp_path


def invoke(args):
    return CliRunner().invoke(app, args.split(), catch_exceptions=False)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("run e.csv --save-model link.csv", "the source itself"),
        ("run e.csv --to x.json --save-model ./x.json", "same as --to"),
        ("run e.csv -m m.json --to m.json", "same as --model"),
        ("run e.csv -m m.json --dead-letter m.json", "same as --model"),
        ("run e.csv --to x --checkpoint x", "same as --to"),
        ("run e.csv --key id --to models/a.json --save-model models", "a folder of its own"),
        ("fit e.csv -o e.csv", "the source itself"),
        ("fit e.csv -o x --report x", "same as --output"),
        ("fit e.csv --report models", "is a folder"),
        ("check e.csv -m m.json --report m.json", "same as --model"),
        ("simulate m.json --end 9 -o m.json", "is the model"),
        ("replay e.csv --to link.csv", "the source itself"),
        ("run e.csv --to x.csv --save-model models", "is a folder; give a file"),
        ("run e.csv --to x.csv --key id --save-model m.json", "is a file.*give a folder"),
        ("run e.csv --to x.csv --save-model no/m.json", "there is no folder"),
        ("run e.csv -m models", "the events have no key"),
        ("run e.csv -m m.json --half-life 500", "goes with --learn online"),
    ],
)
def test_a_command_is_refused_before_it_touches_a_file(folder, args, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        invoke(args)
    assert contents(folder) == before


def test_a_redirected_input_is_not_replaced(folder):
    with (folder / "e.csv").open() as file:
        assert "the source itself" in cli("run", "-", "--save-model", "e.csv", stdin=file).stderr


def test_a_model_may_be_saved_over_the_one_it_began_with():
    for _ in range(2):
        invoke("run e.csv -m m.json --learn online --save-model m.json --to x.csv --checkpoint c")
    assert sh.load("m.json") != MODELS["hawkes"]


def test_with_no_model_the_settings_of_online_learning_need_no_learn():
    invoke("run e.csv --half-life 500 --order 3 --save-model new.json --to x.csv")
    assert len(sh.load("new.json").kernel.decays) == 3


@pytest.mark.slow
def test_a_piped_backlog_is_refitted_before_it_is_saved(folder):
    flags = ["--learn", "window", "--order", 1, "--save-model", "new.json", "--to", "x.csv"]
    subprocess.run(command("run", "-", *flags), input=(folder / "e.csv").read_bytes(), check=True)
    expected = sh.fit(sh.read_events("e.csv")).model.branching_ratio
    assert sh.load("new.json").branching_ratio == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("row", "fields"),
    [("7,1366463464.5", ["1", "time"]), ("2024-01-02,09:30:00,5", ["date", "time", "3"])],
)
def test_replay_names_a_time_that_has_no_name(folder, row, fields):
    (folder / "bare.csv").write_text(row + "\n")
    assert invoke("replay bare.csv --to sent.jsonl").stderr == "sent 1 event\n"
    assert list(json.loads((folder / "sent.jsonl").read_text())) == fields
    assert list(sh.read_events("sent.jsonl").times) == list(sh.read_events("bare.csv").times)


@pytest.mark.parametrize("flag", ["--checkpoint", "--model", "--save-model"])
@pytest.mark.slow
def test_an_empty_path_is_not_taken_for_the_working_folder(flag, tmp_path):
    (tmp_path / "e.csv").write_text("time\n1\n2\n")
    before, done = set(tmp_path.iterdir()), cli("run", "e.csv", flag, "", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (1, f"error: {flag} is empty; give a path\n")
    assert set(tmp_path.iterdir()) == before
