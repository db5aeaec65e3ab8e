"""A checkpoint whose input has ended goes on with another, and gives each record once."""

import json
import subprocess
import sys

import pytest

import streamhawkes as sh

from feeds import MODEL, Live, lines, records_of

TIMES = [1.0, 1.5, 2.25, 4.0, 4.5, 7.0]


def table(times):
    return "time\n" + "".join(f"{time}\n" for time in times)


async def feed(times):
    for time in times:
        yield time


class Desk:
    """Runs that share a checkpoint and an output."""

    def __init__(self, folder):
        self.out, self.options = folder / "out.jsonl", {"checkpoint": folder / "state"}

    async def run(self, source, **options):
        await sh.Pipeline(source, MODEL, **self.options, **options).run(self.out)
        return lines(self.out)

    async def follow(self, source, count):
        async with Live(source, self.out, follow=True, **self.options) as live:
            await live.until(lambda: len(lines(self.out)) >= count)
        return lines(self.out)


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.mark.parametrize("kind", ["file", "copy", "followed", "list", "feed"])
async def test_another_source_goes_on_from_the_states_of_a_finished_file(desk, saved, kind):
    await desk.run(saved(table(TIMES[:3]), "monday.csv"))
    if kind == "followed":
        await desk.follow(saved(table(TIMES[3:5])), 5)
        found = await desk.follow(saved(table(TIMES[3:])), 6)
    elif kind in ("file", "copy"):
        await desk.run(path := saved(table(TIMES[3:] if kind == "file" else TIMES)))
        found = await desk.run(path)
    else:
        found = await desk.run(TIMES[3:] if kind == "list" else feed(TIMES[3:]))
    assert found == await records_of(TIMES)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2]])
@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.slow
async def test_the_same_file_is_followed_from_where_it_stopped(desk, saved, order, rotated):
    saved("time\n0\n", "events.csv.2")
    history = [TIMES[row] for row in order]
    await desk.run(path := saved(table(history)))
    saved(table(history + TIMES[3:5]) if rotated else table(history + TIMES[3:]))
    if rotated:
        path.rename(f"{path}.1")
        saved(table(TIMES[5:]))
    assert await desk.follow(path, 6) == await records_of(TIMES)


async def test_a_followed_file_keeps_the_order_of_day_and_month_that_history_settled(desk, saved):
    await desk.run(saved("01/02/2024\n13/02/2024\n"))
    found = await desk.follow(saved("01/02/2024\n13/02/2024\n01/03/2024\n"), 3)
    assert [record["seq"] for record in found] == [1, 2, 3]


async def test_a_source_that_has_not_ended_does_not_hand_over(desk, saved):
    await desk.follow(path := saved(table(TIMES[:3]), "monday.csv"), 3)
    for source in (saved(table(TIMES[3:])), TIMES[3:], feed(TIMES[3:])):
        with pytest.raises(sh.InputError, match=r"monday\.csv, which has not been read to its end"):
            await desk.run(source)
    await desk.run(path)
    assert await desk.run(feed(TIMES[3:])) == await records_of(TIMES)


async def test_what_would_lose_or_repeat_events_is_refused_and_harms_nothing(desk, saved):
    await desk.run(path := saved(table(TIMES[:2]), "monday.csv"))
    with pytest.raises(sh.InputError, match="does not begin with the same events"):
        await desk.run(saved(table(TIMES[2:]), path.name))
    with pytest.raises(sh.InputError, match="begins as that one did"):
        await desk.run(path, follow=True)
    saved(table(TIMES[:3]), path.name)
    with pytest.raises(sh.InputError, match=r"monday\.csv has grown"):
        await desk.run(later := saved(table(TIMES[3:5])))
    await desk.run(path)
    with pytest.raises(sh.InputError, match="`time_unit"):
        await desk.run(later, time_unit="s")
    await desk.run(later)
    await desk.run(feed(TIMES[5:]))
    for earlier in (path, later):
        with pytest.raises(sh.InputError, match="has read this input already"):
            await desk.run(earlier)
    assert lines(desk.out) == await records_of(TIMES)


async def test_a_file_without_a_usable_event_does_not_take_over(desk, saved, tmp_path):
    await desk.run(saved(table(TIMES[:3]), "monday.csv"))
    letters = {"dead_letter": tmp_path / "letters.jsonl"}
    await desk.run(saved("time\nsoon\n", "bad.csv"), **letters)
    found = await desk.run(saved(table(["later", *TIMES[3:]])), **letters)
    assert found == await records_of(TIMES)
    assert [letter["record"] for letter in lines(letters["dead_letter"])] == ["soon", "later"]


@pytest.mark.slow
async def test_the_command_goes_on_from_a_file_to_a_pipe(saved, tmp_path):
    MODEL.save(tmp_path / "model.json")
    records = []
    for source, text in ((saved(table(TIMES[:3])), ""), ("-", table(TIMES[3:]))):
        words = ["run", source, "--model", "model.json", "--checkpoint", "state"]
        command = [sys.executable, "-m", "streamhawkes", *words]
        done = subprocess.run(command, input=text, text=True, capture_output=True, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        records += map(json.loads, done.stdout.splitlines())
    assert records == await records_of(TIMES)
