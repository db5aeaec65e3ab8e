"""Feeds that are late, malformed, absurd, silent or too wide."""

import asyncio
import json
import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawkes as sh
from streamhawkes.io import Decoder, EventBatch
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats._parser import Parser
from streamhawkes.io.times._time_reader import TimeReader
from streamhawkes.stream import Processor

from feeds import MODEL, PATIENCE, Live, keyed, lines, records_of
from support import MODELS


def outcome(times, keys=None, cuts=(), *, restart=False, model=MODEL, **options):
    """The records and dead letters; with `restart`, by a new processor at each cut."""
    times = np.asarray(times)
    keys = None if keys is None else pl.Series(list(keys))
    batch = EventBatch(
        times=times, written=pl.Series(times), places=np.arange(len(times)), keys=keys
    )
    processor, made = Processor(model, tolerant=True, **options), []
    for rows in np.split(np.arange(len(times)), sorted(cuts)):
        made += processor.process(batch.take(rows))
        if restart:
            saved, processor = processor.save({}, {}), Processor(model, tolerant=True, **options)
            processor.restore(saved, {}, "the state", "start anew")
    made += processor.finish()
    letters = [(letter.place, letter.reason) for records in made for letter in records.dead_letters]
    return [row for records in made for row in records.frame.to_dicts()], sorted(letters)


def naive_reorder(times, lateness, limit):
    """The times in the order in which a buffer lets them out."""
    held, out, newest = [], [], -math.inf
    for time in times:
        held, newest = sorted([*held, time]), max(newest, time)
        while held and (held[0] <= newest - lateness or len(held) > limit):
            out.append(held.pop(0))
    return out + held


@pytest.mark.parametrize(("lateness", "limit"), [(3.0, 1000), (1.0, 1000), (3.0, 2)])
def test_events_within_the_lateness_are_put_in_order_and_the_others_are_late(lateness, limit):
    times = keyed(1, 300)["time"].to_numpy()
    times = times[np.argsort(times + np.random.default_rng(1).uniform(0, 3, len(times)))]
    order = np.array(naive_reorder(times, lateness, limit))
    usable = order[order == np.maximum.accumulate(order)]
    records, letters = outcome(times, lateness=lateness, reorder_limit=limit)
    assert records == outcome(usable)[0]
    assert letters == [(place, "late") for place in np.flatnonzero(~np.isin(times, usable))]
    assert bool(letters) == ((lateness, limit) != (3.0, 1000))


@pytest.mark.parametrize(
    "options",
    [{"lateness": 0.4, "reorder_limit": 5}, {"idle": 0.5, "max_keys": 3}, {"max_keys": 2},
     {"every": 0.7, "idle": 1.0, "lateness": 0.2}, {"ties": "spread", "every": 1.0}],
    ids=str,
)  # fmt: skip
@settings(max_examples=6, derandomize=True, deadline=None)
@given(cuts=st.lists(st.integers(0, 80), max_size=8), seed=st.integers(0, 99))
@pytest.mark.slow
def test_neither_batches_nor_restarts_change_the_outcome(options, cuts, seed):
    rng = np.random.default_rng(seed)
    times = (np.sort(rng.integers(0, 100, 80)) + rng.integers(0, 5, 80)) * 10**8
    times[rng.integers(2, 70)] = 10**18
    keys = rng.choice(list("abcde"), 80)
    whole = outcome(times, keys, **options)
    assert outcome(times, keys, cuts, **options) == whole
    assert outcome(times, keys, cuts, restart=True, **options) == whole


@pytest.mark.parametrize("place", [1, 2, 50, 100])
@pytest.mark.parametrize("options", [{}, {"lateness": 1.0}, {"every": 5.0}, {"idle": 9.0}], ids=str)
@pytest.mark.parametrize("key", ["k0", "new"])
def test_one_absurd_time_is_a_dead_letter_and_changes_nothing_else(place, options, key):
    times, keys = (column.to_list() for column in keyed(2, 50))
    poisoned = [*times[:place], 1e13, *times[place:]], [*keys[:place], key, *keys[place:]]
    assert outcome(*poisoned, **options) == (
        outcome(times, keys, **options)[0],
        [(place, "future")],
    )


def test_a_stream_whose_first_time_is_absurd_starts_again():
    records, letters = outcome([1e13, 1, 2, 3], live=True)
    assert (records[1:], letters) == (outcome([1.0, 2, 3])[0], [(0, "future")])
    assert outcome([1e9, 0, 1e9 + 1], live=True) == (outcome([1e9, 1e9 + 1])[0], [(1, "late")])


@pytest.mark.parametrize("model", [MODEL, None], ids=["model", "no model"])
@pytest.mark.parametrize(("place", "days"), [(1, 9000), (2, 365), (150, 365), (990, 2)])
def test_neither_a_night_nor_a_cold_start_lets_a_future_date_through(model, place, days):
    times = (17 * 10**8 + np.arange(1000) + 60_000 * (np.arange(1000) > 100)) * 10**9
    poisoned = np.insert(times, place, times[place] + days * 86_400 * 10**9)
    expected = outcome(times, model=model, emit="seq,time")
    assert expected[1] == []
    assert outcome(poisoned, model=model, emit="seq,time") == (expected[0], [(place, "future")])


@pytest.mark.parametrize(
    "times", [[1e13, 0, 1, 2], [n * 10**9 for n in (4 * 10**9, *range(17 * 10**8, 17 * 10**8 + 3))]]
)
def test_a_cold_start_whose_first_time_is_absurd_starts_again(times):
    records, letters = outcome(times, model=None, live=True, emit="seq")
    assert ([record["seq"] for record in records], letters) == ([1, 1, 2, 3], [(0, "future")])
    assert outcome([5.0, 0, 1, 6], model=None, live=True, lateness=9.0)[1] == []


async def test_held_events_get_their_records_before_the_sources_error():
    async def feed():
        for time in (2.0, 1.0):
            yield time
        raise ConnectionError

    records = aiter(sh.Pipeline(feed(), MODEL, lateness=50.0))
    assert [(await anext(records))["time"] for _ in range(2)] == [1, 2]
    with pytest.raises(ConnectionError):
        await anext(records)


def test_a_true_silence_is_confirmed_by_the_next_event():
    times = [1.0, 2, 3, 1e7, 1e7 + 1]
    records, letters = outcome(times)
    assert ([record["time"] for record in records], letters) == (times, [])


def test_an_idle_key_starts_afresh_and_makes_room_for_another():
    records, letters = outcome([0.0, 1, 2, 3, 7, 8, 9], "abcacab", idle=5.0, max_keys=2)
    assert [(record["key"], record["seq"]) for record in records] == [
        ("a", 1), ("b", 1), ("a", 2), ("c", 1), ("a", 3),
    ]  # fmt: skip
    assert letters == [(2, "key-limit"), (6, "key-limit")]
    records, _ = outcome([0.0, 1, 9, 10, 20], idle=5.0, emit="seq,intensity")
    assert records == [*records[:2], *records[:2], records[0]]


def test_keys_that_come_and_go_take_no_lasting_room():
    processor = Processor(MODEL, idle=10.0, emit="seq")
    for first in range(0, 20_000, 500):
        times = np.arange(first, first + 500.0)
        names = pl.Series(times).cast(pl.String)
        list(processor.process(EventBatch(times=times, written=names, places=times, keys=names)))
    names = processor._stages.roster._slots
    assert processor.totals.keys == 11
    assert len(names.names) < 1000
    assert len(names._by_number) < 5000


@pytest.mark.parametrize("name", ["hawkes", "weibull", "periodic"])
def test_a_tick_holds_what_each_keys_state_says_at_that_time(name):
    times, keys = [0.25, 0.5, 0.7, 2.9, 3.0], "abaab"
    records, _ = outcome(times, keys, model=MODELS[name], every=0.5, horizon=2)
    assert [(record["time"], record["key"]) for record in records] == [
        (tick / 2, key) for tick in range(1, 7) for key in "ab"
    ]
    for record in records:
        seen = [t for t, key in zip(times, keys, strict=True) if key == record["key"]]
        seen, state = [t for t in seen if t <= record["time"]], sh.track(MODELS[name])
        state.update_many(seen)
        assert (record["seq"], record["residual"]) == (len(seen), None)
        assert record["expected_count"] == pytest.approx(state.at(record["time"]).expected_count(2))


@pytest.mark.parametrize(
    ("times", "ticks"),
    [
        ([0.05, 0.35], [0.1, 0.2, 0.3]),
        ([1704187800050, 1704187800210], [1704187800100, 1704187800200]),
        (["1704187800.05", "1704187800.15"], [1704187800.1]),
        (["2024-01-02 09:30:00.05", "2024-01-02 09:30:00.15"], ["2024-01-02T09:30:00.100Z"]),
    ],
)
async def test_ticks_are_written_like_the_times(times, ticks):
    assert [record["time"] for record in await records_of(times, every=0.1)] == ticks


@pytest.mark.parametrize(
    ("options", "expected"), [({"every": 0.05}, [1.0, 1.05, 1.1]), ({"lateness": 0.05}, [1.0])]
)
async def test_ticks_and_held_events_come_out_in_a_silence(options, expected):
    async def feed():
        yield 1.0
        await asyncio.Event().wait()

    records = aiter(sh.Pipeline(feed(), MODEL, **options))
    for time in expected:
        assert (await asyncio.wait_for(anext(records), PATIENCE))["time"] == time
    await records.aclose()


BAD_JSON = [
    b"garbage",
    b'{"hello": "world"}',
    b'{"time": "soon", "id": "a"}',
    b"[1]",
    b'{"time": 1',
]
BAD_JSON += [b'{"time": NaN, "id": "a"}', b'{"time": {"a": []}}', b"{" * 99, b"x" * (1 << 21)]
BAD_JSON += [b'{"time": 1704187800000, "id": "\xff"}', b'{"time": 1, "id": "%s"}' % (b"k" * 2000)]
BAD_CSV = [b"oops,a", b",a", b"1704187800000,", b'"1704187800000,a', b"nan,a", b"x" * (1 << 21)]


@pytest.mark.parametrize("form", ["csv", "jsonl"])
@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("spacing", [0, 1, 70])
@pytest.mark.slow
async def test_each_bad_line_is_one_dead_letter_with_its_place(form, follow, spacing, tmp_path):
    frame = keyed(2, 400).with_columns(time=(pl.col("time") * 1e3).cast(int) + 1704187800000)
    rows = (frame.write_csv() if form == "csv" else frame.write_ndjson()).encode().splitlines()
    bad = BAD_CSV if form == "csv" else BAD_JSON
    places = [(form == "csv") + k * (spacing + 1) for k in range(len(bad))]
    for place, row in zip(places, bad, strict=True):
        rows.insert(place, row)
    (source := tmp_path / f"in.{form}").write_bytes(b"\n".join([*rows, b""]))
    out, dead, expected = tmp_path / "o", tmp_path / "d", await records_of(frame, key="id")
    async with Live(source, out, key="id", follow=follow, dead_letter=dead) as live:
        await (live.until(lambda: len(lines(out)) == len(expected)) if follow else live.task)
    assert lines(out) == expected
    letters = sorted(lines(dead), key=lambda letter: letter["place"])
    assert [(letter["place"], letter["reason"]) for letter in letters] == [
        (n + 1, "malformed") for n in places
    ]
    assert letters[0]["record"] == bad[0].decode()
    assert live.pipeline.totals.dead_letters == len(bad)


@pytest.mark.parametrize("form", ["csv", "jsonl", "messages"])
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    row=st.integers(2, 99),
    cut=st.tuples(st.integers(0, 40), st.integers(0, 5)),
    junk=st.lists(
        st.sampled_from([*map(bytes, zip(b'"\\{}[],:-.e09 #\0\xff\xc3')), b"null", b"\\ud800"]),
        max_size=4,
    ),
)
@pytest.mark.slow
def test_a_mangled_line_never_stops_a_feed_or_touches_another(form, row, cut, junk):
    times = 1704187800000 + np.arange(100)
    frame = pl.DataFrame({"time": times, "id": "a"})
    rows = (frame.write_csv() if form == "csv" else frame.write_ndjson()).encode().splitlines()
    rows[row] = rows[row][: cut[0]] + b"".join(junk) + rows[row][sum(cut) :]
    reading = Reading(name="feed", finite=False, tolerant=True, key="id")
    if form == "messages":
        batches = Decoder("feed", "line", key="id").messages(rows, range(1, 101))
    else:
        batches = Parser(reading, TimeReader(reading)).feed([b"\n".join([*rows, b""])])
    whole = EventBatch.concat(list(batches))
    assert [letter.place for letter in whole.dead_letters] in ([], [row + 1])
    assert form != "messages" or len(whole) + len(whole.dead_letters) == 100
    others = np.delete(times, row - (form == "csv")) * 10**6
    np.testing.assert_array_equal(whole.times[whole.places != row + 1], others)


async def test_a_live_feed_goes_on_past_bad_items_and_says_so(caplog):
    items = [{"a": "b", "c": "d"}, None, {"time": 1.0}, "x", [(1, 2)], {"time": 0.5}, math.nan, 2.0]
    assert await records_of(iter(items)) == await records_of([1.0, 2.0])
    assert "could not use 6 events (5 malformed, 1 late)" in caplog.text
    with pytest.raises(sh.InputError, match=r"none of the events.*feed event 1"):
        await records_of(iter([{"t0": "a"}]), time="time")


async def test_json_is_recognised_below_a_bad_first_line(tmp_path):
    (tmp_path / "feed").write_text('garbage\n{"time": 1}\n{"time": 2}\n')
    assert len(await records_of(tmp_path / "feed", dead_letter=tmp_path / "dead")) == 2


@pytest.mark.parametrize(("row", "options"), [("oops", {}), ("0.5", {"lateness": 0.5})])
async def test_a_bad_row_stops_a_finite_file_and_names_its_line(row, options, tmp_path):
    (tmp_path / "in.csv").write_text(f"time\n1\n2\n{row}\n3\n")
    with pytest.raises(sh.InputError, match=r"in\.csv line 4"):
        await records_of(tmp_path / "in.csv", **options)


async def test_an_unknown_type_is_a_dead_letter(tmp_path):
    model = sh.Model(immigration=sh.MultiPoisson(types=["a", "b"], rates=[1, 2]))
    events = [{"time": time, "kind": kind} for time, kind in enumerate("acb")]
    records = await records_of(events, model, type="kind", dead_letter=tmp_path / "dead")
    (letter,) = lines(tmp_path / "dead")
    assert [record["type"] for record in records] == ["a", "b"]
    assert (letter["reason"], json.loads(letter["record"])) == ("type", {"time": 1, "type": "c"})
