"""Incidents do not depend on batches, stops, rollouts or later rows."""

import asyncio
import json
import signal
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
import victim

import streamhawkes as sh

from feeds import Live
from incidents import (
    STEADY,
    batch_of,
    daily,
    feed,
    lines_of,
    poisson,
    story,
    watch,
    watcher,
    without,
)
from support import cli, hawkes

KEYS = {f"k{k}": without(daily(k, 600 / (k + 1), 0, 16), 9.4, 9.7) for k in range(6)}
KEYS |= {"k1": without(KEYS["k1"], 5, 8), "k2": [KEYS["k2"], poisson(0, 1e4, 12, 12.02)]}
ROWS = feed(**KEYS).with_columns(pl.col("time").dt.truncate("1m"))
MODELS = dict.fromkeys([*KEYS, "never"], STEADY)
OPTIONS = {"false_alarms": "1/4d", "maintenance": "k0@2024-01-07T10:00/3h"}
CUTS = [0, *np.sort(np.random.default_rng(0).integers(0, len(ROWS), 40)).tolist(), len(ROWS)]


def shuffled_a_little(rows):
    """Each key's events stay in order, and some keys are behind the others."""
    behind = pl.duration(minutes=pl.col("key").str.slice(1).cast(int) % 2 * 7)
    return rows.sort(pl.col("time") + behind, maintain_order=True)


@pytest.mark.parametrize("rows", [ROWS, shuffled_a_little(ROWS)], ids=["sorted", "lagging"])
@pytest.mark.parametrize("more", [{}, {"idle": "10h"}, {"every": "1d", "tolerant": True}])
def test_batches_and_restarts_change_nothing(rows, more):
    whole = watch(rows, MODELS, **OPTIONS, **more)
    assert len(whole) > 20
    assert any(line["part_of"] for line in whole)
    processor, lines = watcher(MODELS, **OPTIONS, **more), []
    for first, last in pairwise(CUTS):
        lines += lines_of(processor.process(batch_of(rows[first:last])))
        if first % 2:
            state, processor = processor.save({}, {}), watcher(MODELS, **OPTIONS, **more)
            processor.restore(state, {}, "the state", "")
    assert lines + lines_of(processor.finish()) == whole


def test_later_rows_change_nothing():
    whole = watch(ROWS, **OPTIONS)
    for last in CUTS[5::7]:
        end = ROWS["time"][last - 1]
        early = [line for line in watch(ROWS[:last], **OPTIONS) if line["time"] < end]
        assert early == [line for line in whole if line["time"] < end]


def test_a_rollout_keeps_open_incidents():
    processor, lines = watcher(**OPTIONS), []
    for number, (first, last) in enumerate(pairwise(CUTS)):
        lines += lines_of(processor.process(batch_of(ROWS[first:last])))
        processor.deploy(hawkes(1.0 + number, [0.5], [2.0]))
    assert lines + lines_of(processor.finish()) == watch(ROWS, **OPTIONS)


def test_other_opening_hours_close_what_is_open(caplog):
    processor = watcher()
    lines_of(processor.process(batch_of(feed(a=daily(0, 999, 0, 9), b=daily(1, 999, 0, 10)))))
    state, processor = processor.save({}, {}), watcher(hours="09:00-17:00")
    processor.restore(state, {}, "the state", "")
    assert story(lines_of(processor.finish())) == [("a", "silence", "expired")]
    assert "learns each key anew" in caplog.text


def test_a_growing_file_with_checkpoints_gives_each_line_once(tmp_path):
    source, found = tmp_path / "in.csv", tmp_path / "found.jsonl"

    async def run_up_to(last, **options):
        ROWS[:last].write_csv(source)
        pipeline = sh.Pipeline(source, MODELS, key="key", emit="seq", **OPTIONS, **options)
        await pipeline.run(None)

    asyncio.run(run_up_to(len(ROWS), incidents=tmp_path / "whole.jsonl"))
    for last in [*(ROWS["time"].search_sorted(ROWS["time"][cut]) for cut in CUTS[4::5]), len(ROWS)]:
        asyncio.run(run_up_to(last, incidents=found, checkpoint=tmp_path / "state"))
        with found.open("a") as file:
            file.write('{"written": "after the last commit, by a run that was then killed"}\n')
    assert (
        found.read_text().splitlines()[:-1] == (tmp_path / "whole.jsonl").read_text().splitlines()
    )


def test_the_command_writes_incidents_in_place_of_records(tmp_path):
    ROWS.write_csv(tmp_path / "in.csv")
    STEADY.save(tmp_path / "model.json")
    flags = "--key key --emit seq -m model.json --false-alarms 1/4d --incidents - --maintenance"
    done = cli("run", "in.csv", *flags.split(), OPTIONS["maintenance"], cwd=tmp_path)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert [line["id"] for line in lines] == [line["id"] for line in watch(ROWS, **OPTIONS)]
    assert list(lines[0]) == (
        [
            "id",
            "key",
            "status",
            "kind",
            "time",
            "began",
            "observed",
            "expected",
            "rarity",
            "part_of",
            "reason",
        ]
    )


@pytest.mark.parametrize("idle", [None, "1d"])
def test_bins_go_on_across_restarts(idle):
    rows = ROWS.group_by_dynamic("time", every="1h", group_by="key").agg(n=pl.len())
    rows, options = rows.sort("time", "key"), OPTIONS | {"idle": idle}
    processor, lines = watcher(None, count="n", **options), []
    for part in rows.iter_slices(100):
        lines += lines_of(processor.process(batch_of(part)))
        state, processor = processor.save({}, {}), watcher(None, count="n", **options)
        processor.restore(state, {}, "the state", "")
    assert ("k2", "surge", "recovered") in story(lines)
    assert lines + lines_of(processor.finish()) == watch(rows, **options)


@pytest.mark.slow
def test_kills_at_each_step_of_a_commit_give_each_line_once(tmp_path):
    ROWS.write_csv(source := tmp_path / "in.csv")
    options = OPTIONS | {"key": "key", "emit": "seq", "incidents": tmp_path / "whole.jsonl"}
    assert victim.run(source, tmp_path / "all.csv", MODELS, options) == 0
    options |= {"incidents": tmp_path / "found.jsonl", "checkpoint": tmp_path / "state"}
    for step in [*victim.STEPS, None]:
        run = source, tmp_path / "out.csv", MODELS, options | {"checkpoint_interval": 0}
        assert victim.run(*run, step, 4) == (-signal.SIGKILL if step else 0)
    assert (tmp_path / "found.jsonl").read_text() == (tmp_path / "whole.jsonl").read_text() != ""


async def test_a_live_pipeline_finds_a_silence_by_the_machines_clock(tmp_path):
    async def events():
        for time in np.arange(0, 60, 0.05).tolist():
            yield time
        await asyncio.Event().wait()

    found = tmp_path / "found.jsonl"
    async with Live(
        events(), None, STEADY, emit="seq", incidents=found, false_alarms="1/64"
    ) as live:
        await live.until(lambda: found.exists() and found.read_text())
    (line,) = map(json.loads, found.read_text().splitlines())
    assert (line["kind"], line["began"]) == ("silence", pytest.approx(59.95))
    assert live.pipeline.open_incidents()["id"].to_list() == [line["id"]]
