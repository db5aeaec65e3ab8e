"""A message names an option by its keyword in Python, and by its flag in a command."""

import ast
import asyncio
import json
import logging
import re
from pathlib import Path

import polars as pl
import pytest
import typer
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app
from streamhawkes.cli._flags import as_flags
from streamhawkes.io import open_sink, write_times

from support import MODELS, ROOT

FLAG = re.compile(r"(?<![-\w])--[a-z][a-z-]*")
CSS_VARIABLE = re.compile(r"var\(--[a-z-]+\)|--[a-z-]+: (?=#|var)")
FILES = {
    "e.csv": "time\n1\n2\n4\n",
    "tied.csv": "time\n1\n1\n2\n",
    "two.csv": "a,b\n1,2\n",
    "dates.csv": "time\n01/02/2024\n",
    "gap.csv": "time,id\n1,a\n2,\n",
    "pair.csv": "1700000000,5\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODELS["hawkes"].save("m.json")
    for name, text in FILES.items():
        Path(name).write_text(text)


def invoke(*words):
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


def refusal(call, *args, **keywords):
    with pytest.raises(sh.StreamHawkesError) as caught:
        call(*args, **keywords)
    return str(caught.value)


def context_of(name):
    return typer.Context(typer.main.get_command(app).commands[name])


@pytest.mark.parametrize("command", ["fit", "check -m m.json", "run -m m.json", "replay"])
@pytest.mark.parametrize(
    ("file", "keywords", "in_python", "in_command"),
    [
        ("two.csv", {}, "pass `time` with", "pass --time with"),
        ("e.csv", {"time_unit": "x"}, "unknown time_unit 'x'", "unknown --time-unit 'x'"),
        ("e.csv", {"format": "x"}, "unknown format 'x'", "unknown --format 'x'"),
        ("dates.csv", {}, '`time_format="day-first"`', "--time-format day-first"),
        ("gap.csv", {"key": "id"}, '`where={"id": "*"}`', "--where 'id=*', or pass --key"),
        ("pair.csv", {}, '; or `time="1,2"` for times', "; or --time 1,2 for times"),
    ],
)
def test_a_fault_in_reading_is_worded_for_its_caller(
    command, file, keywords, in_python, in_command
):
    message = refusal(sh.read_events, file, **keywords)
    assert in_python in message
    assert not FLAG.search(message)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
    message = refusal(invoke, *command.split(), file, *flags)
    assert in_command in message
    assert "`" not in message


@pytest.mark.parametrize(
    ("call", "keyword", "words", "flag"),
    [
        (lambda: sh.read_events("tied.csv", ties="error"), '`ties="merge"`',
         "fit tied.csv --ties error", "--ties merge"),
        (lambda: sh.fit([1, 2], family="x"), "unknown family", "fit e.csv --family x", "--family"),
        (lambda: sh.fit([1, 2], start=1.5), "move `start`", "fit e.csv --start 1.5", "e --start"),
        (lambda: sh.split_events([1], gap=-1.0), "gap is -1",
         "check e.csv -m m.json --split-gap -1", "--split-gap is -1"),
        (lambda: sh.split_events([1], hours="x"), "hours is", "fit e.csv --hours x", "--hours is"),
        (lambda: sh.WindowLearning(size=1), "size is 1",
         "run e.csv --learn window --window 1", "--window is 1"),
        (lambda: sh.WindowLearning(every=0), "every is 0",
         "run e.csv --learn window --refit-every 0", "--refit-every is 0"),
        (lambda: sh.Pipeline("e.csv", MODELS["hawkes"], horizon=-1.0), "horizon is -1",
         "run e.csv -m m.json --horizon -1", "--horizon is -1"),
        (lambda: sh.simulate(MODELS["hawkes"], 1, burn_in=-1.0), "burn_in is -1",
         "simulate m.json --end 1 --burn-in -1", "--burn-in is -1"),
        (lambda: open_sink("-", format="x"), "unknown format",
         "run e.csv -m m.json --to-format x", "unknown --to-format"),
    ],
)  # fmt: skip
def test_a_bad_option_is_worded_for_its_caller(call, keyword, words, flag):
    in_python, in_command = refusal(call), refusal(invoke, *words.split())
    assert keyword in in_python
    assert not FLAG.search(in_python)
    assert flag in in_command
    assert "`" not in in_command


@pytest.mark.parametrize(
    ("command", "message", "expected"),
    [
        ("fit", 'try `rate="smooth"`, or `order=3`.', "try --rate smooth, or --order 3."),
        ("run", "pass `follow=True` (see `size`)", "pass --follow (see --window)"),
        ("fit", "`observed=False`, `background=False`", "--hidden-immigrants, no --background"),
        ("fit", 'pass `time=("Date", "Time")`', "pass --time Date,Time"),
        ("fit", 'pass `fixed={"decays": [None, 50]}`', "pass --fix decays=,50"),
        ("fit", 'pass `time_format="%d %b"`', "pass --time-format '%d %b'"),
        ("fit", 'pass `where={"a`b": "*"}`', "pass --where 'a`b=*'"),
        ("fit", 'deploy with `learn="online"`', "deploy with run --learn online"),
        ("run", 'the key\'s "a"b" isn\'t; pass `key`', 'the key\'s "a"b" isn\'t; pass --key'),
    ],
)
def test_a_value_is_written_as_a_shell_takes_it(command, message, expected):
    assert as_flags(message, context_of(command)) == expected


@pytest.mark.parametrize(
    "message",
    [
        "raise `queue_size`",
        "size of 3, time=12 key=a",
        '"see `time` and `key=1` here" is not a time',
        '"1,"a" `time` b" is not a time',
        '"{"note": "a `time` b", "c": "d `key` ..." is not JSON',
        "the last event of key 'a `time` b'",
        "`time`.csv line 3",
        "horizon is a folder; give a file",
        "unknown type 'c'; the model has a and b",
    ],
)
def test_what_is_no_option_of_the_command_stays(message):
    assert as_flags(message, context_of("run")) == message


def test_a_users_file_and_line_stay_as_they_are():
    Path("my `key` file").write_text("time\n1\ntime=12 `key` a\n")
    message = refusal(invoke, "fit", "my `key` file")
    assert message.startswith('my `key` file line 3: "time=12 `key` a" is not')
    assert message.endswith("with --where")


def test_a_note_is_worded_for_its_caller(caplog):
    caplog.set_level(logging.INFO, "streamhawkes")
    assert "(see --time-unit)" in invoke("replay", "e.csv", "--to", "x.jsonl").stderr
    assert "(see `time_unit`)" in caplog.text


def test_a_dead_letter_is_worded_for_its_caller():
    Path("bad.csv").write_text("time\n1\nsee `key` here\n3\n")
    pipeline = sh.Pipeline("bad.csv", MODELS["hawkes"], dead_letter="python.csv")
    asyncio.run(pipeline.run("x.csv"))
    invoke("run", "bad.csv", "-m", "m.json", "--to", "x.csv", "--dead-letter", "command.csv")
    in_python, in_command = (pl.read_csv(name) for name in ("python.csv", "command.csv"))
    assert in_python["problem"].item().endswith("with `where`")
    assert in_command["problem"].item() == in_python["problem"].item().replace("`where`", "--where")
    assert in_command.drop("problem").equals(in_python.drop("problem"))


@pytest.mark.slow
def test_a_fits_warnings_are_worded_for_its_caller():
    from streamhawkes.report import write_report

    times = sh.simulate(MODELS["hawkes"], 300, seed=1).repeat(2)
    write_times(times, "twice.csv")
    result = sh.fit(sh.read_events("twice.csv"))
    write_report(result, "python.html")
    assert '`ties="spread"`' in result.summary()
    assert not re.search("<code>--", Path("python.html").read_text())
    done = invoke("fit", "twice.csv", "--report", "command.html")
    printed = json.loads(invoke("fit", "twice.csv", "--json").stdout)
    for text in (done.stdout, done.stderr, *printed["warnings"][-1:]):
        assert "--ties spread" in text
        assert "`" not in text
    assert "<code>--ties spread</code>" in Path("command.html").read_text()


@pytest.mark.slow
def test_a_reports_advice_is_worded_for_its_caller():
    from streamhawkes.report import write_report

    times = [10.0 * k + 0.01 * j for k in range(100) for j in range(1, 4)]
    write_times(times, "regular.csv")
    write_report(sh.goodness_of_fit(MODELS["hawkes"], times), "check.html")
    assert "<code>learn=&quot;online&quot;</code>" in Path("check.html").read_text()
    invoke("check", "regular.csv", "-m", "m.json", "--report", "check.html")
    assert "<code>run --learn online</code>" in Path("check.html").read_text()

    write_report(sh.fit(times), "fit.html")
    assert "<code>family=&quot;auto&quot;</code>" in Path("fit.html").read_text()
    invoke("fit", "regular.csv", "--report", "fit.html")
    assert "<code>--family auto</code>, or another <code>--order" in Path("fit.html").read_text()


@pytest.mark.slow
def test_the_library_names_no_flag():
    found = []
    for path in [*ROOT.glob("streamhawkes/**/*.py"), *ROOT.glob("adapters/**/*.py")]:
        # One file's job is to write command lines, which the backtest's tests run.
        writes_commands = path == ROOT / "streamhawkes" / "backtest" / "_commands.py"
        if path.is_relative_to(ROOT / "streamhawkes" / "cli") or writes_commands:
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.JoinedStr):
                text = "".join(
                    part.value if isinstance(part, ast.Constant) else "x" for part in node.values
                )
            else:
                text = node.value if isinstance(node, ast.Constant) else None
            # The report's style sheet has variables, which CSS writes with two dashes.
            if isinstance(text, str) and FLAG.search(CSS_VARIABLE.sub("", text)):
                found.append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert not found
