"""Bins of counts are not taken for events without a word."""

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder, inspect_events

from support import cli, real_data

RANDOM = np.random.default_rng(0)
MINUTES = 60.0 * np.arange(200)


def warnings_of(times, tmp_path, **columns):
    columns = columns or {"value": RANDOM.poisson(9, len(times))}
    pl.DataFrame({"time": times, **columns}).write_csv(tmp_path / "rows.csv")
    found = inspect_events(tmp_path / "rows.csv", key="host" if "host" in columns else None)
    return [warning for warning in found.warnings if "evenly" in warning]


@pytest.mark.parametrize(
    "times",
    [
        MINUTES,
        MINUTES[::-1],
        MINUTES + RANDOM.uniform(0, 1, 200),
        MINUTES[RANDOM.random(200) < 0.9],
        np.repeat(MINUTES, 3),
    ],
    ids=["even", "newest first", "jitter", "missing", "several series"],
)
def test_even_rows_beside_whole_numbers_get_a_warning_that_names_them(times, tmp_path):
    (warning,) = warnings_of(times, tmp_path)
    assert warning.endswith('in column "value", stream them with `count="value"`')


def test_each_key_has_its_own_spacing(tmp_path):
    times = (MINUTES[:, None] + [0, 7, 19]).ravel()
    assert warnings_of(times, tmp_path, host=list("abc") * 200, value=[3.0] * 600)


def test_events_get_none_also_on_a_coarse_clock(tmp_path):
    for rate in (0.1, 1, 5, 50):
        times = np.floor(np.cumsum(RANDOM.exponential(1 / rate, 3000)))
        assert not warnings_of(times, tmp_path)
    assert not warnings_of(MINUTES, tmp_path, price=RANDOM.random(200), side=["buy"] * 200)


def test_messages_that_come_one_by_one_get_it_once(caplog):
    decoder = Decoder("feed", "offset")
    for k in range(40):
        decoder.messages([b'{"time": %d, "n": 4}' % (60 * k)], [k])
    assert caplog.text.count('`count="n"`') == 1


async def test_a_run_gets_it_unless_it_has_counts(caplog):
    path = real_data("nab/nyc_taxi.csv")
    async for _ in sh.Pipeline(path, count="value", emit="count").batches():
        assert "evenly" not in caplog.text
    async for _ in sh.Pipeline(path, sh.Model(immigration=sh.Poisson(rate=1.0))).batches():
        assert '`count="value"`' in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("command", [["inspect"], ["fit", "--order", "1"]])
def test_a_command_that_takes_no_counts_names_the_one_that_does(command, tmp_path):
    pl.DataFrame({"time": MINUTES, "value": 3}).write_csv(tmp_path / "rows.csv")
    done = cli(*command, "rows.csv", cwd=tmp_path)
    assert "run --count value" in " ".join((done.stdout + done.stderr).split())


@pytest.mark.parametrize(
    ("text", "count", "words"),
    [
        ("time,n\n1,2\n2,x\n", "n", "is not a finite count; correct it, or pass another `count`"),
        ("time,n\n1,2\n2,\n", "n", "line 3: there is no count in column"),
        ("time,n\n1,2\n", "m", 'there is no column "m"; pass `count`'),
    ],
)
async def test_a_fault_in_the_counts_names_their_keyword(text, count, words, tmp_path):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(sh.InputError, match=words):
        await sh.Pipeline(tmp_path / "rows.csv", count=count).run(tmp_path / "out.csv")
