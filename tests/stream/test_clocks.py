"""One key's wrong clock changes no other key's records, and its own come back with the clock."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

from support import hawkes

SECOND, START, SPAN = 10**9, 1_717_000_000, 20_000
SENSOR = hawkes(1 / 100, [0.4], [0.2])
RULES = [
    {},
    {"idle": 300},
    {"lateness": 5},
    {"every": 120},
    {"idle": 400, "lateness": 5, "every": 200},
]


def sensors(rng, keys, jitter=0.0):
    """In the order of their arrival, which is up to `jitter` late."""
    times = [sh.simulate(SENSOR, SPAN, seed=rng) for _ in range(keys)]
    names = np.repeat([f"k{k}" for k in range(keys)], list(map(len, times)))
    frame = pl.DataFrame({"true": np.concatenate(times), "id": names})
    return frame.sort(pl.col("true") + rng.uniform(0, jitter, len(frame))).with_columns(time="true")


def skewed(frame, key, error, first, last):
    wrong = (pl.col("id") == key) & pl.col("true").is_between(first, last)
    return frame.with_columns(time=pl.col("time") + pl.when(wrong).then(error).otherwise(0))


def outcome(frame, cuts=(), keyed=True, **rules):
    """The records and dead letters, with a restart at each cut."""
    stamps = (frame["time"].to_numpy() * 1e9).astype(np.int64) + START * SECOND
    whole = EventBatch(
        times=stamps, written=pl.Series(stamps), places=np.arange(len(frame)),
        keys=frame["id"] if keyed else None,
    )  # fmt: skip
    processor, made = Processor(SENSOR, tolerant=True, live=True, **rules), []
    for rows in np.split(np.arange(len(frame)), sorted(cuts)):
        state, processor = (
            processor.save({}, {}),
            Processor(SENSOR, tolerant=True, live=True, **rules),
        )
        processor.restore(state, {}, "the state", "")
        made += processor.process(whole.take(rows))
    made += processor.finish()
    letters = [(letter.place, letter.reason) for batch in made for letter in batch.dead_letters]
    records = pl.concat([piece.frame for piece in made if len(piece.frame)])
    return records.with_columns(at=pl.col("time") / 1e9 - START), sorted(letters)


@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_faulty_keys_change_no_other_record_and_recover(seed, rules):
    rng = np.random.default_rng(seed)
    frame = sensors(rng, (20, 8)[seed % 2], rules.get("lateness", 0))
    # In half of the cases, a faulty key has the feed's very first event.
    names = frame["id"].unique(maintain_order=True).to_list()
    fast, unset, wild = np.roll(names, -seed // 2 if seed > 3 else 0)[:3][rng.permutation(3)]
    since = (0, 0, 3000)[seed % 3]
    faulty = skewed(skewed(frame, fast, 3600, since, 12_000), unset, -START, 0, 9000)
    first, last = frame.filter(pl.col("id") == wild)["true"].sort()[20:23:2]
    faulty = skewed(faulty, wild, 2e9, first, last)
    records, letters = outcome(faulty, **rules)
    bad = pl.col("key").is_in([fast, unset, wild])
    calm = outcome(frame, **rules)[0]
    assert_frame_equal(
        records.filter(~bad).sort("key", "time"), calm.filter(~bad).sort("key", "time")
    )
    for key in (fast, unset, wild):
        late = (pl.col("key") == key) & pl.col("at").is_between(14_000, SPAN)
        healed, right = (
            one.filter(late).tail(20)["intensity"].to_list() for one in (records, calm)
        )
        assert healed == pytest.approx(right)
        soon = late | ((pl.col("key") == key) & pl.col("at").is_between(13_000, 14_000))
        assert len(records.filter(soon).unique("time")) >= len(calm.filter(soon))
    if "every" not in rules:
        assert len(records) + len(letters) == len(frame)
    again, same = outcome(faulty, [*rng.integers(1, len(frame), 6), 1, 3], **rules)
    assert_frame_equal(again, records)
    assert same == letters


@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize(
    ("error", "rows"),
    [(2e9, (50, 51)), (2e9, (50, 70)), (3600, (50, 55)), (-START, (0, 30)), (2e9, (0, 9))],
)
@pytest.mark.slow
def test_a_single_stream_recovers(error, rows, rules):
    frame = sensors(np.random.default_rng(1), 1)
    faulty = skewed(frame, "k0", error, *frame["true"].gather(rows))
    records, calm = (outcome(feed, keyed=False, **rules)[0] for feed in (faulty, frame))
    late = pl.col("at").is_between(frame["true"][rows[1] + 12], SPAN)
    count = len(calm.filter(late))
    found = records.filter(late).tail(count)
    assert found["time"].to_list() == calm.filter(late)["time"].to_list()
    assert found["intensity"].to_list() == pytest.approx(
        calm.filter(late)["intensity"].to_list(), rel=0.01
    )


@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize("keys", [1, 2, 20])
@pytest.mark.slow
def test_events_that_are_sent_again_are_not_taken_for_a_corrected_clock(keys, rules):
    frame = sensors(np.random.default_rng(keys), keys)
    half = len(frame) // 2
    if "idle" in rules:
        rules = {**rules, "idle": SPAN}
    records = outcome(pl.concat([frame[:half], frame]), **rules)[0]
    assert_frame_equal(records.sort("key", "time"), outcome(frame, **rules)[0].sort("key", "time"))


@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize("keys", [1, 2, 3, 20])
@pytest.mark.slow
def test_a_silence_of_the_whole_feed_is_believed(keys, rules):
    frame = sensors(np.random.default_rng(keys), keys)
    frame = frame.with_columns(time=pl.col("true") + 50_000 * (pl.col("true") // 5000))
    records, letters = outcome(frame, **rules)
    strict = Processor(SENSOR, **rules)
    stamps = (frame["time"].to_numpy() * 1e9).astype(np.int64) + START * SECOND
    batch = EventBatch(times=stamps, written=pl.Series(stamps), places=stamps, keys=frame["id"])
    expected = pl.concat(
        piece.frame for piece in [*strict.process(batch), *strict.finish()] if len(piece.frame)
    )
    assert letters == []
    assert_frame_equal(records.drop("at"), expected)
