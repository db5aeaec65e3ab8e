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


RECIPE = {"lateness": 10, "every": 60, "idle": 7 * 86_400}
FLOODS = {"yesterday": -86_400, "1970": -START, "an hour ahead": 3600, "2087": 2e9}


def flooded(frame, row, error, count, rng, key="flood"):
    """With a backlog before that row, whose times begin so far from the feed's."""
    row = int(row)
    times = frame["true"][row] + error + np.cumsum(rng.exponential(rng.choice([0.01, 5]), count))
    backlog = pl.DataFrame({"true": times, "id": key, "time": times})
    return pl.concat([frame[:row], backlog, frame[row:]])


def of_healthy(records):
    return records.filter(~pl.col("key").str.starts_with("flood")).sort("key", "time")


@pytest.mark.parametrize("flood", FLOODS)
@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_a_flood_changes_no_other_keys_record_however_it_is_cut(flood, seed):
    rng = np.random.default_rng(seed)
    rules = [RECIPE, *RULES][seed % 6]
    frame = sensors(rng, rng.choice([2, 3, 10, 30]), rules.get("lateness", 0))[:600]
    faulty = flooded(frame, rng.integers(60, 500), FLOODS[flood], rng.choice([250, 1500]), rng)
    if seed >= 6:  # The other keys go on meanwhile, and the faulty one has been healthy before.
        order = pl.when(id="flood").then(
            pl.int_range(pl.len()).over("id") * rng.uniform(0.01, 0.1) + 50
        )
        faulty = faulty.sort(order.otherwise(pl.int_range(pl.len()).over(pl.col("id") == "flood")))
        faulty = pl.concat([faulty[:30], faulty[29].with_columns(id=pl.lit("flood")), faulty[30:]])
    records, letters = outcome(faulty, **rules)
    assert_frame_equal(of_healthy(records), of_healthy(outcome(frame, **rules)[0]))
    assert all(faulty["id"][place] == "flood" for place, _ in letters)
    again, same = outcome(faulty, rng.integers(1, len(faulty), 4), **rules)
    assert_frame_equal(again, records)
    assert same == letters


@pytest.mark.parametrize("flood", FLOODS)
@pytest.mark.parametrize("keys", [2, 10])
def test_a_flood_that_opens_the_feed_is_outvoted(flood, keys):
    rng = np.random.default_rng(keys)
    frame = sensors(rng, keys)[:400]
    faulty = flooded(frame, 0, FLOODS[flood], 250, rng)
    records, letters = outcome(faulty, **RECIPE)
    assert_frame_equal(of_healthy(records), of_healthy(outcome(frame, **RECIPE)[0]))
    assert all(place < 250 for place, _ in letters)


@pytest.mark.parametrize("flood", FLOODS)
@pytest.mark.parametrize("how", ["at the start", "shuffled", "after a night", "watched"])
def test_a_flood_of_any_shape_changes_no_other_keys_record(flood, how):
    rng, rules = np.random.default_rng([len(flood), len(how)]), RECIPE
    frame = sensors(rng, rng.choice([4, 10]), 10)[:400]
    row = int(rng.integers(1, 10) if how == "at the start" else rng.integers(60, 300))
    if how == "after a night":  # Yesterday is then a time that the watermark has skipped.
        frame = frame.with_columns(pl.col("true", "time") + 90_000 * (pl.int_range(400) >= 50))
        rules = RECIPE | {"every": 600}
    elif how == "watched":
        rules = {"false_alarms": "1/30d"}
    faulty = flooded(frame, row, FLOODS[flood], 600, rng)
    if how == "shuffled":
        faulty = faulty[np.r_[:row, row + rng.permutation(600), row + 600 : 1000]]
    records, letters = outcome(faulty, **rules)
    calm, usual_letters = outcome(frame, **rules)
    assert_frame_equal(of_healthy(records), of_healthy(calm))
    assert sum(faulty["id"][place] != "flood" for place, _ in letters) == len(usual_letters)


@pytest.mark.parametrize("flood", ["yesterday", "1970"])
def test_the_backlogs_of_many_new_keys_get_their_records_and_move_nothing(flood):
    rng = np.random.default_rng(1)
    frame = faulty = sensors(rng, 10)[:600]
    for number in range(30):
        faulty = flooded(faulty, len(faulty) - 300, FLOODS[flood], 20, rng, f"flood{number}")
    records, letters = outcome(faulty, **RECIPE)
    assert_frame_equal(of_healthy(records), of_healthy(outcome(frame, **RECIPE)[0]))
    assert (letters, records["key"].n_unique()) == ([], 40)


def test_a_flood_that_runs_on_into_the_future_by_small_steps_expires_no_key():
    frame = sensors(np.random.default_rng(1), 10)[:1500]
    times = frame["true"][300] + 5.0 * np.arange(-100, 1000)
    backlog = pl.DataFrame({"true": times, "id": "flood", "time": times})
    rules = {"idle": 2000}
    records, letters = outcome(pl.concat([frame[:300], backlog, frame[300:]]), **rules)
    assert_frame_equal(of_healthy(records), of_healthy(outcome(frame, **rules)[0]))
    assert (letters, len(records)) == ([], len(frame) + len(backlog))


def test_another_keys_backlog_does_not_make_events_that_are_sent_again_look_new():
    frame = sensors(np.random.default_rng(1), 5)[:800]
    again = frame.filter(pl.col("id") == "k0")[:20]
    both = pl.concat([again.with_columns(id=pl.lit("flood")), again]).sort(
        "time", maintain_order=True
    )
    records, _ = outcome(pl.concat([frame[:700], both, frame[700:]]))
    assert_frame_equal(of_healthy(records), of_healthy(outcome(frame)[0]))


def batch_of(frame):
    times = frame["time"].to_numpy()
    return EventBatch(times=times, written=frame["time"], places=times, keys=frame["id"])


@pytest.mark.parametrize("live", [True, False])
def test_a_key_that_outlives_the_others_is_believed(live):
    frame = sensors(np.random.default_rng(1), 5).filter(
        (pl.col("true") < 5000) | (pl.col("id") == "k0")
    )
    limit = 100_000 if live else 50
    processor = Processor(SENSOR, tolerant=True, live=live, idle=1e6, reorder_limit=limit)
    made = [*processor.process(batch_of(frame)), *(processor.advance(6.0) if live else ())]
    assert pl.concat(batch.frame for batch in made)["time"].equals(frame["time"])


@pytest.mark.parametrize(("leap", "delay"), [(0, 0), (3000, 1)])
def test_in_micro_batches_a_key_that_outlives_the_others_waits_one_at_most(leap, delay):
    frame = sensors(np.random.default_rng(1), 5).filter(
        (pl.col("true") < 5000) | ((pl.col("id") == "k0") & (pl.col("true") > 5000 + leap))
    )
    processor, seen = Processor(SENSOR, tolerant=True, idle=1e6), []
    for part in (frame[:-20], frame[-20:]):
        made = [*processor.process(batch_of(part)), *processor.advance(0.0)]
        seen.append(sum(len(batch.frame) for batch in made))
    assert (seen[0] < len(frame) - 20, sum(seen)) == (delay, len(frame))


def test_a_flood_past_the_limit_on_held_events_is_refused_if_it_is_in_the_future():
    rng = np.random.default_rng(1)
    frame = sensors(rng, 10)[:400]
    records, letters = outcome(flooded(frame, 200, 2e9, 500, rng), reorder_limit=100, **RECIPE)
    assert_frame_equal(records, outcome(frame, **RECIPE)[0])
    assert letters == [(place, "future") for place in range(200, 700)]


def test_a_false_leap_of_the_whole_feed_is_taken_back():
    frame = sensors(np.random.default_rng(1), 12)
    faulty = frame.with_columns(
        time=pl.col("true") + 86_400 * pl.col("true").is_between(3000, 4000)
    )
    late = pl.col("at").is_between(8000, SPAN)
    found, calm = (outcome(feed, **RECIPE)[0].filter(late) for feed in (faulty, frame))
    found = found.tail(len(calm))
    assert found.select("key", "time").equals(calm.select("key", "time"))
    assert found["intensity"].to_list() == pytest.approx(calm["intensity"].to_list())
