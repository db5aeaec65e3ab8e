"""Options from a file and from the environment, and the forms of the log."""

import inspect
import json
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app

from support import MODELS, cli

EVENTS = "time,id,side,size\n1,a,buy,5\n2,b,sell,6\n4,a,buy,7\n5,a,New York,8\n"
SECRET = "s3cr3t"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODELS["hawkes"].save("m.json")
    Path("e.csv").write_text(EVENTS)


def run(*words, config=None, **variables):
    """The records of a run with this file, and these variables after their prefix."""
    if config is not None:
        Path("c.toml").write_text(config)
        words = *words, "--config", "c.toml"
    env = {f"STREAMHAWKES_RUN_{name}": value for name, value in variables.items()}
    done = CliRunner().invoke(app, ["run", *words], env=env, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return [json.loads(line) for line in done.stdout.splitlines()]


def refusal(*words, **settings):
    with pytest.raises(sh.InputError) as caught:
        run(*words, **settings)
    return str(caught.value)


async def test_a_file_has_the_keywords_of_python_and_their_kinds_of_value():
    keywords = {"source": "e.csv", "model": "m.json", "time": 1, "key": "id", "lateness": 0.5}
    keywords |= {"horizon": [1, 2.5], "keep": ["size", "side"], "max_keys": 9, "follow": False}
    config = "".join(f"{name} = {json.dumps(value)}\n" for name, value in keywords.items())
    config += '[where]\nside = ["buy", "New York"]\nid = "a"\n'
    pipeline = sh.Pipeline(**keywords, where={"side": ["buy", "New York"], "id": "a"})
    await pipeline.run("python.jsonl")
    Path("c.toml").write_text('to = "file.jsonl"\n' + config)
    assert cli("run", "--config", "c.toml").returncode == 0
    assert Path("file.jsonl").read_text() == Path("python.jsonl").read_text()
    assert pipeline.totals.records == 3


def test_every_keyword_of_a_pipeline_that_has_a_flag_is_a_key():
    for name in inspect.signature(sh.Pipeline).parameters.keys() - {"queue_size"}:
        assert "unknown setting" not in refusal(config=f"{name} = 1979-05-27")


def test_flags_come_before_the_environment_and_that_before_the_file():
    config = 'source = ["e.csv"]\nmodel = "m.json"\nhorizon = 1\nkey = "id"\nfollow = true'

    def horizon(*words, **variables):
        *_, last = run(*words, config=config, FOLLOW="false", **variables)
        assert last["key"] == "a"
        return last["horizon"]

    assert [horizon(), horizon(HORIZON=""), horizon(HORIZON="2")] == [1, 1, 2]
    assert horizon("--horizon", "3", HORIZON="2") == 3
    Path("other.csv").write_text("time,id\n9,a\n")
    assert len(run("other.csv", CONFIG="c.toml", FOLLOW="0")) == 1


def test_the_environment_alone_is_enough_and_repeats_an_option_by_lines():
    (record,) = run(SOURCE="e.csv", MODEL="m.json", WHERE="id=a\nside=New York")
    assert record["time"] == 5


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("latenes = 2", "c.toml: unknown setting 'latenes'; did you mean 'lateness'?"),
        ('dead-letter = "x"', "did you mean 'dead_letter'?"),
        ('sink = "x"', "did you mean 'to'?"),
        ('[run]\nkey = "id"', r"unknown setting 'run'.*in no \[section\]"),
        ('config = "c.toml"', "unknown setting 'config'"),
        ("max_keys = 1.5", "c.toml: max_keys: .*integer"),
        ('lateness = "soon"', "c.toml: lateness: "),
        ('follow = "perhaps"', "c.toml: follow: "),
        ("checkpoint = true", "c.toml: checkpoint: give a number, or a text"),
        ('learn = {half_life = 5}', "c.toml: learn: give a number, or a text"),
        ('where = {id = "a,b"}', "c.toml: where: .*without a comma"),
        ("where = {id = []}", "c.toml: where: give one or more"),
        ('where.data.side = "buy"', "c.toml: where: put a name with dots in quotes"),
        ("key = id", r"c.toml is not TOML: .*line 1"),
    ],
)  # fmt: skip
def test_a_mistake_in_the_file_is_refused_by_name(config, message):
    assert re.search(message, refusal("e.csv", config=config))


def test_a_mistake_in_the_environment_is_refused_by_name():
    assert "'STREAMHAWKES_RUN_HORIZN'; did you mean 'STREAMHAWKES_RUN_HORIZON'" in refusal(
        "e.csv", HORIZN="1"
    )
    assert refusal("e.csv", MAX_KEYS="many").startswith("STREAMHAWKES_RUN_MAX_KEYS: ")
    assert "unknown --log-format 'xml'" in refusal("e.csv", LOG_FORMAT="xml")


@pytest.mark.parametrize(
    "config",
    [
        f'serve_tokn = "{SECRET}"',
        f'serve_token = ["{SECRET}", "a,b"]',
        f'incidnets = "https://me:{SECRET}@127.0.0.1:1/"',
        f"incidents = https://me:{SECRET}@127.0.0.1:1/",
        f'incidents = {{url = "https://me:{SECRET}@127.0.0.1:1/"}}',
        f'incidents = "htps://me:{SECRET}@127.0.0.1:1/"',
        f'incidents = "https://me:{SECRET}@127.0.0.1:port/"',
        f'to = "kafka://me:{SECRET}@127.0.0.1:1/out"',
        f'to = "kafka://127.0.0.1:1/out?sasl.password={SECRET}"',
        f'source = "kafka://me:{SECRET}@127.0.0.1:1/in"',
        f'source = ["e.csv", "kafka://me:{SECRET}@127.0.0.1:1/in"]',
        f'to = "http://me:{SECRET}@127.0.0.1:1/"\ndead_letter = "http://me:{SECRET}@127.0.0.1:1/"',
    ],
)
def test_no_refusal_repeats_a_secret(config):
    source = ["e.csv"] * (not config.startswith("source"))
    assert SECRET not in refusal(*source, "-m", "m.json", config=config)


def test_a_timed_log_has_the_plain_lines_with_their_time_and_level(caplog):
    caplog.set_level("INFO", "streamhawkes")
    Path("e.csv").write_text("time\n1\nbad\x1b[2J\n3\n")
    words = ["run", "e.csv", "-m", "m.json", "--dead-letter", "dead.jsonl"]
    timed = CliRunner().invoke(app, [*words, "--log-format", "timed"]).stderr.splitlines()
    plain = CliRunner().invoke(app, words).stderr.splitlines()
    stamps, levels, messages = zip(*(line.split(maxsplit=2) for line in timed), strict=True)
    assert list(messages) == [line.removeprefix("warning: ") for line in plain]
    assert [level == "WARNING" for level in levels] == [line[:8] == "warning:" for line in plain]
    assert set(levels) == {"INFO", "WARNING"}
    assert abs(datetime.fromisoformat(stamps[0]) - datetime.now(UTC)).total_seconds() < 600
    assert "\x1b" not in "".join(timed)


def test_a_json_log_has_the_last_error_too():
    Path("e.csv").write_text("time\n1\nbad\n")
    done = cli("run", "e.csv", "-m", "m.json", "--log-format", "json")
    first, *_, last = map(json.loads, done.stderr.splitlines())
    assert (done.returncode, first["level"], last["level"]) == (1, "info", "error")
    assert list(last) == ["time", "level", "logger", "message"]
    assert last["message"].startswith('e.csv line 3: "bad"')
    assert last["message"].endswith("--where")


NOISY = """
import logging, warnings
from streamhawkes.cli import main
from streamhawkes.cli.commands import _run

def fail(*_):
    logging.getLogger("asyncio.loop").error("two\\nlines")
    warnings.warn("careful")
    raise KeyError("a bug")

_run.check_distinct = fail
main()
"""


def test_a_json_log_has_what_python_and_other_libraries_would_print():
    words = [sys.executable, "-c", NOISY, "run", "e.csv", "--log-format", "json"]
    done = subprocess.run(words, capture_output=True, text=True)
    other, warning, crash = map(json.loads, done.stderr.splitlines())
    assert (other["logger"], other["message"]) == ("asyncio", "two\nlines")
    assert "UserWarning: careful" in warning["message"]
    assert (done.returncode, crash["level"]) == (1, "error")
    assert crash["traceback"].endswith("KeyError: 'a bug'\n")


def test_the_file_is_not_overwritten():
    config = 'to = "c.toml"\nto_format = "jsonl"\n'
    assert "--to c.toml is the same as --config" in refusal("e.csv", config=config)
