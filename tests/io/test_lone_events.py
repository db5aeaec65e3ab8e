"""The short way of a few usual events gives what the long way gives, and leaves the same behind."""

import io
import json
import logging
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial

import numpy as np
import polars as pl
import pytest

from streamhawkes.io import encode_records
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats import Converter, Items, Parser
from streamhawkes.io.times import TimeReader

START, INDIA = datetime(2024, 2, 28, 23, 59), timezone(timedelta(hours=5, minutes=30))
FORMS = {
    "float": lambda t: t,
    "int": lambda t: int(t * 1000),
    "numpy": np.float64,
    "text": lambda t: f"{t:.3f}",
    "epoch": lambda t: 1.7e9 + t,
    "epoch in ms": lambda t: round(1.7e12 + 1000 * t),
    "epoch in ns": lambda t: 17 * 10**17 + int(t * 1e9),
    "epoch of many digits": lambda t: f"{1_700_000_000 + int(t)}.{int(t * 1e9) % 10**9:09}",
    "datetime": lambda t: START + timedelta(seconds=t),
    "zoned datetime": lambda t: START.replace(tzinfo=INDIA) + timedelta(seconds=t),
    "iso": lambda t: str(START + timedelta(seconds=t)),
    "iso in UTC": lambda t: f"{np.datetime64(START) + np.timedelta64(int(t * 1e9), 'ns')}Z",
    "iso with offset": lambda t: (START.replace(tzinfo=INDIA) + timedelta(seconds=t)).isoformat(),
}
ODD_TIMES = [
    None, "", " 7", "7,5", "1e3", "-3", -3.5, True, float("nan"), float("inf"), 10**19, 2**63 - 1,
    7, 7.25, "007", 1.7e9, 1.7e12, "1700000000.1234567891", "1700000000.123456789", "٣", [1.0, 2.0],
    "2024-02-30T00:00:00Z", "2024-03-01T24:00:00Z", "2024-03-01T00:00:60Z", "2262-04-12T00:00:00Z",
    "2024-03-01T00:00:00+24:00", "2024-03-01T00:00:00-00:30", "1969-12-31T23:59:59.5Z",
    "2024-03-01 00:00:00", START, START.replace(tzinfo=UTC), Decimal("7.5"),
]  # fmt: skip
ODD_LABELS = [
    None,
    "",
    " ",
    7,
    7.5,
    True,
    "é",
    "\ud800",
    "x" * 300,
    "x" * 1025,
    "1,5",
    "1e400",
    [1],
]


def feed_of(form, seed, count=70):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(0.5, count)).tolist()
    records = [{"time": FORMS[form](t), "id": f"k{n % 3}", "size": t} for n, t in enumerate(times)]
    for n in rng.choice(np.arange(20, count), 12, replace=False):
        name = rng.choice(["time", "time", "id", "size"])
        odd = ODD_TIMES if name == "time" else ODD_LABELS
        records[n][name] = odd[rng.integers(len(odd))]
    return records


def read(records, as_text=False, **options):
    """All that can be seen of reading the records one by one; and how many went the short way."""
    reading = Reading(name="feed", counted="event", finite=False, tolerant=True, **options)
    clock, seen, short = TimeReader(reading), [], 0
    reader = (Parser if as_text else Items)(reading, clock)
    short_way = Converter.at_once

    def counting(*args):
        nonlocal short
        batch = short_way(*args)
        short += batch is not None
        return batch

    reader._converter.at_once = partial(counting, reader._converter)
    for record in records:
        if as_text:
            batches = reader.feed([json.dumps(record, default=str).encode() + b"\n"])
        else:
            batches = [quick] if (quick := reader.at_once([record])) else reader.feed([record])
        for batch in batches:
            labels = batch.written, batch.keys, batch.types
            seen.append(
                [label if label is None else (label.name, label.dtype, *label) for label in labels]
            )
            seen.append([repr(batch.times), batch.times.tolist(), batch.places.tolist()])
            seen.append([batch.marks is None or batch.marks.tolist(), batch.dead_letters])
        seen.append(clock.settled())
    return [*seen, reading.notes], short


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_both_ways_agree_on_usual_events_and_on_odd_ones(form, as_text, monkeypatch):
    choices = {"key": "id", "mark": "size"}, {"type": "id", "time_zone": "Asia/Tokyo"}
    cases = [(feed_of(form, [seed, len(form)]), options) for seed, options in enumerate(choices)]
    found = [read(records, as_text, **options) for records, options in cases]
    assert found[0][1] >= 15
    monkeypatch.setattr(Converter, "at_once", lambda *_: None)
    for (seen, _), (records, options) in zip(found, cases, strict=True):
        assert (seen, 0) == read(records, as_text, **options)


@pytest.mark.parametrize("form", ["float", "int", "epoch", "epoch of many digits", "iso in UTC"])
def test_each_odd_time_is_left_to_the_long_way_or_read_alike(form, monkeypatch):
    usual = [{"time": FORMS[form](t)} for t in (0.123456789, 1.987654321, 2.5)]
    feeds = [[*usual[:2], {"time": odd}, usual[2]] for odd in ODD_TIMES]
    found = [read(records)[0] for records in feeds]
    monkeypatch.setattr(Converter, "at_once", lambda *_: None)
    assert found == [read(records)[0] for records in feeds]


def test_lone_rows_speak_against_a_misreading():
    clock = [f"{9 + s // 3600}{s // 60 % 60:02}{s % 60:02}" for s in range(1800, 9000, 37)]
    notes = read([{"time": int(time)} for time in clock])[0][-1]
    assert logging.WARNING in notes.values()


def test_a_few_records_have_the_bytes_of_many():
    floats = np.random.default_rng(1).integers(0, 2**63, 12).view(float)
    texts = ['"', "\\", "\n", "},{", "é😀", "\0", "\u2028", None, "", "[", "]", "a"]
    frame = pl.DataFrame({"x": floats, "k": texts, "n": [None, *range(2**62, 2**62 + 11)]})
    frame = frame.with_columns(day=START.date(), flag=True, list=pl.lit([1, 2]), nan=np.nan)
    frame.write_ndjson(many := io.BytesIO())
    assert encode_records(frame) == many.getvalue().split(b"\n")[:-1]
