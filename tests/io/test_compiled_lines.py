"""The compiled writer of JSON Lines gives polars' bytes, or leaves a frame to polars."""

import numpy as np
import polars as pl
import pytest

from streamhawkes.io import RecordBatch, open_sink
from streamhawkes.io.sinks import _digits as digits
from streamhawkes.io.sinks._compiled import is_as_polars, json_lines


def assert_as_polars(frame):
    assert bytes(json_lines(frame)).split(b"\n") == frame.write_ndjson().encode().split(b"\n")


def test_it_is_in_use_with_this_polars():
    assert is_as_polars()


def test_floats_have_their_shortest_digits_at_every_exponent():
    rng, count = np.random.default_rng(1), 20_000
    edges = np.r_[2.0 ** np.arange(-1021, 53), [float(f"1e{k}") for k in range(-307, 16)]]
    floats = np.concatenate(
        [
            rng.integers(2**52, np.float64(1e16).view(np.int64), count).view(float),
            10 ** rng.uniform(-8, 16, count),
            rng.integers(1, 2**53, count) / 2.0 ** rng.integers(0, 8, count),
            *(np.round(rng.uniform(0, 10**k, 500), k % 7) for k in range(15)),
            *(edges, np.nextafter(edges, 0), np.nextafter(edges, 1e99)),
            [0.0, 2.0**-1022, np.nextafter(1e16, 0), np.nan, np.inf],
        ]
    )
    assert_as_polars(pl.DataFrame({"x": floats, "same": floats, "minus": -floats}))


def test_integers_and_text_and_what_is_missing():
    numbers = [own * sign for k in range(19) for own in (10**k - 1, 10**k) for sign in (1, -1)]
    numbers += [2**63 - 1, 1 - 2**63, None]
    texts = [None if k % 7 == 3 else "aé😀/\x7f"[k % 5] * k for k in range(len(numbers))]
    columns = {"n": numbers, 'a "long" name, of more than three words\n': texts, "k": texts[::-1]}
    frame = pl.DataFrame(columns).with_columns(none=pl.lit(None, pl.String), x=pl.col("n") / 1e9)
    for part in (frame, frame[5:9], pl.concat([frame[:3], frame[40:]], rechunk=False)):
        assert_as_polars(part)


def test_the_widest_rows_stay_within_their_room(monkeypatch):
    write = digits.json_lines

    def fenced(*args):
        room = np.full(len(args[-1]) + 64, 0xAA, np.uint8)
        size = write(*args[:-1], room[:-64])
        assert (room[-64:] == 0xAA).all()
        args[-1][:] = room[:-64]
        return size

    monkeypatch.setattr(digits, "json_lines", fenced)
    for value in (-1.2345678901234567e-300, -1.2345678901234567e-5, -9007199254740991.0, 1 - 2**63):
        assert_as_polars(pl.DataFrame({"": [value]}))


@pytest.mark.parametrize("odd", ['"', "\\", "\n", 1e16, 5e-324, -(2**63), True], ids=repr)
async def test_a_sink_leaves_the_rest_to_polars(odd, tmp_path):
    usual = type(odd)(1)
    frame = pl.DataFrame({"x": [usual] * 20_000 + [odd]})
    assert json_lines(frame) is None
    sink = open_sink(tmp_path / "out.jsonl")
    sink.hasten()
    await sink.write(RecordBatch(frame=frame))
    await sink.close()
    assert (tmp_path / "out.jsonl").read_bytes() == frame.write_ndjson().encode()
