"""The docs' commands run as they are written, a page at a time, on simulated files."""

import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh

from brokers import free_port
from support import ROOT, command, hawkes, snippets

MODEL = hawkes(0.01, [0.5], [0.5])
DAYS = {
    12: ["monday.csv", "history.csv", "trades.csv"],
    13: ["tuesday.csv", "today.csv", "feed.csv", "feed.jsonl", "live.csv"],
    20: ["next_week.csv"],
}


def commands_of(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    lines = re.split(r"\n|&&", "".join(blocks).replace("\\\n", " "))
    return [line.strip() for line in lines if re.match(r"\s*(streamhawkes|ln|kill) ", line)]


TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if commands_of(page) and page != TUTORIAL
]


def write_files():
    """A session of the New York Stock Exchange in each."""
    for day, names in DAYS.items():
        seconds = sh.simulate(MODEL, 6.5 * 3600, seed=day)
        rng, opening = np.random.default_rng(day), np.datetime64(f"2024-02-{day}T14:30", "us")
        keys, sizes = rng.choice(["A", "B"], len(seconds)), rng.integers(1, 9, len(seconds))
        stamps = (opening + (seconds * 1e6).astype(int)).astype(str)
        rows = pl.DataFrame({"timestamp": stamps, "symbol": keys, "sensor": keys, "size": sizes})
        rows = rows.with_columns(price=100 + sizes / 8, side=np.where(sizes % 2, "buy", "sell"))
        for name in names:
            (rows.write_ndjson if name.endswith("jsonl") else rows.write_csv)(name)
    hours = np.datetime64("2024-02-12T14:00") + np.arange(200) * np.timedelta64(1, "h")
    pl.DataFrame({"time": hours.astype(str), "rain": rng.random(200)}).write_csv("weather.csv")
    rows.with_columns(kind=np.where(sizes > 2, "trade", "quote"), spread=sizes).write_csv(
        "book.csv"
    )
    kinds = rng.choice([1, 3, 4], len(seconds))
    book = {"time": 34_200 + seconds, "type": kinds, "order": np.arange(len(kinds)), "size": sizes}
    pl.DataFrame(book).write_csv("messages.csv", include_header=False)
    minutes = opening + np.arange(300).astype("timedelta64[m]")
    bins = pl.DataFrame({"timestamp": minutes.repeat(2).astype(str), "host": ["A", "B"] * 300})
    bins.with_columns(value=rng.poisson(20, len(bins))).write_csv("requests.csv")
    MODEL.save("model.json")


def start(words):
    """The command, with its own files for what it writes."""
    given = words[words.index("<") + 1] if "<" in words else "/dev/null"
    words = words[: words.index("<")] if "<" in words else words
    folder = Path(f"out{len(list(Path().glob('out*')))}")
    folder.mkdir()
    with (
        Path(given).open() as feed,
        (folder / "1").open("w") as out,
        (folder / "2").open("w") as notes,
    ):
        process = subprocess.Popen(command(*words[1:]), stdin=feed, stdout=out, stderr=notes)
    return process, folder / "2"


def wait_until(done, process, notes):
    while not done():
        assert process.poll() is None, notes.read_text()
        time.sleep(0.05)


def serve(words, services):
    """Start a command that does not end, and wait until it has written records."""
    port = free_port()
    flag = "--port" if words[1] == "demo" else "--serve" if "--serve" in words else "--metrics"
    if flag in words:
        del words[words.index(flag) : words.index(flag) + 2]
    process, notes = start([*words, flag, port])
    services.append((process, notes))

    def has_written():
        with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            return re.search(rb"^streamhawkes_records_total [1-9]", page.read(), re.MULTILINE)

    wait_until(has_written, process, notes)


def roll_out(process, notes):
    before = notes.read_text().count("deployed")
    process.send_signal(signal.SIGHUP)
    wait_until(lambda: notes.read_text().count("deployed") > before, process, notes)


def follow(page, request):
    """Run the page's commands in order, and stop the services among them."""
    services = []
    try:
        for line in commands_of(page):
            if "kafka://" in line:
                line = line.replace("localhost:9092", request.getfixturevalue("noida").address)
            words = shlex.split(line.removesuffix("&"), comments=True)
            if words[0] == "ln":
                subprocess.run(words, check=True)
            elif words[0] == "kill":
                roll_out(*services[-1])
            elif re.search("--follow|--serve|^streamhawkes run kafka://", line):
                serve(words, services)
            else:
                process, notes = start(words)
                assert process.wait() == 0, notes.read_text()
        for process, notes in services:
            process.terminate()  # A run takes that as its end. The demo has nothing to finish.
            assert process.wait() == (143 if "demo" in process.args else 0), notes.read_text()
    finally:
        for process, _ in services:
            process.kill()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
@pytest.mark.slow
def test_a_pages_commands_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    write_files()
    follow(page, request)


@pytest.mark.slow
def test_the_tutorial_shows_what_it_says_from_an_empty_folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "-c", snippets(TUTORIAL)], check=True)
    follow(TUTORIAL, request)
    printed = "".join(path.read_text() for path in Path().glob("out*/1"))
    assert "Deploy the adaptive forecast" in printed
    assert printed.count("the events have a cycle of 24 h") == 1
    assert round(sh.load("model.json").branching_ratio, 2) == 0.39
    opened = pl.read_ndjson("incidents.jsonl").filter(status="open", key="south", kind="silence")
    assert any("2024-03-25T10" < time < "2024-03-25T12" for time in opened["time"])
