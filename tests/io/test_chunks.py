"""The parser's result does not depend on where its input is cut, or on which engine parses it."""

import csv
import gzip
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawkes._base._errors import InputError
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats._parser import Parser
from streamhawkes.io.times._time_reader import TimeReader

exactly = settings(derandomize=True, deadline=None, max_examples=60, database=None)
sizes = st.integers(1, 200)
keys = st.text('ab7é€😀,;" \n#', min_size=1, max_size=6).filter(lambda key: key == key.strip())
# Enough regular rows for polars to parse the block, when it comes in one piece.
PADDING = 70


def parse(data, size=None, **options):
    """The events as (line, time, written, key), and the error that ended them."""
    reading = Reading(name="input", **options)
    parser, batches, error = Parser(reading, TimeReader(reading)), [], None
    size = size or len(data) or 1
    try:
        for start in range(0, len(data), size):
            batches.extend(parser.feed([data[start : start + size]]))
        batches.extend(parser.finish())
    except InputError as fault:
        error = str(fault)
    return [
        (line, time, repr(written), key)
        for b in batches
        for line, time, written, key in zip(
            b.places, b.times, b.written, [None] * len(b) if b.keys is None else b.keys, strict=True
        )
    ], error


@pytest.mark.slow
@exactly
@given(
    st.lists(keys, min_size=1, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
    sizes,
)
def test_what_the_csv_module_writes_is_read_back(names, delimiter, end, encoding, packed, size):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerow(["time", "k"])
    expected = []
    for time, key in enumerate(["a", *names, *"z" * PADDING]):
        expected.append((text.getvalue().count("\n") + 1, time, repr(time), key))
        writer.writerow([time, key])
    data = text.getvalue().encode(encoding)
    data = gzip.compress(data, mtime=0) if packed else data
    assert parse(data, key="k") == parse(data, size * 3, key="k") == (expected, None)


@pytest.mark.slow
@exactly
@given(
    st.lists(keys | st.integers() | st.floats(allow_nan=False) | st.booleans(), min_size=1), sizes
)
def test_json_fields_keep_their_text(names, size):
    names = [*names, *"z" * PADDING]
    lines = [f'{{"a":{{"t":1700000000.{i:09}}},"k":{json.dumps(k)}}}' for i, k in enumerate(names)]
    data = "\n".join(lines).encode() + b"\n"
    events, error = whole = parse(data, time="a.t", key="k", finite=False)
    assert error is None
    assert [time - 17 * 10**17 for _, time, _, _ in events] == list(range(len(names)))
    assert [key for *_, key in events] == [
        k if isinstance(k, str) else json.dumps(k) for k in names
    ]
    assert parse(data, size * 5, time="a.t", key="k", finite=False) == whole


@settings(exactly, max_examples=150)
@given(
    st.sampled_from(["1", "1.5", "1700000000", "2024-01-02", "01/01/2024"]),
    st.lists(
        st.sampled_from([*'12.,,"" \n\n\r#e-+a\t\0', "é", "02/01/2024", "13/01/2024"]), max_size=12
    ),
    sizes,
)
@pytest.mark.slow
def test_garbage_gives_the_same_events_and_error_at_any_cut(time, garbage, size):
    rows = f"{time},a\n" * PADDING
    data = f"time,k\n{rows}{''.join(garbage)}\n{time},b\n".encode()
    assert parse(data, key="k", finite=False) == parse(data, size + 60, key="k", finite=False)


@settings(exactly, max_examples=150)
@given(st.binary(max_size=30) | st.text('12 .,;"{}[]:#\n\rtime', max_size=30).map(str.encode))
def test_any_opening_gives_events_or_an_input_error_byte_by_byte_too(data):
    assert parse(data, finite=False) == parse(data, 1, finite=False)


def test_rows_wait_for_the_date_that_tells_day_from_month():
    data = b"time\n" + b"01/02/2024\n" * 100 + b"13/02/2024\n"
    events, error = parse(data, 40)
    assert (len(events), error) == (101, None)
    assert parse(data) == (events, None)


def test_a_live_feed_does_not_wait_to_tell_day_from_month():
    assert "`time_format=" in parse(b"01/02/2024\n13/02/2024\n", finite=False)[1]
