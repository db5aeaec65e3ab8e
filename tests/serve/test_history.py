"""A key's recent forecasts beside what came, and how far it is from normal."""

import numpy as np
import polars as pl
import pytest

import streamhawkes as sh
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor
from streamhawkes.stream._options import Options
from streamhawkes.stream._setup import Setup
from streamhawkes.stream._stages import Stages
from streamhawkes.stream.layers import History

from feeds import MODEL
from support import first_events, hawkes

STEADY = sh.Model(immigration=sh.Poisson(rate=1.0))


class Followed(Processor):
    def __init__(self, model, **options):
        self._stages = Stages(Setup(model, Options(serve=0, **options)))
        self.layer, self.slots = self._stages.keys.layers.find(History), self._stages.roster.slots

    def take(self, rows, size=10**6):
        rows, read = rows.sort("time"), {"mark": "n" if "n" in rows else None}
        decoder = Decoder("feed", "row", key="key" if "key" in rows else None, **read)
        batches = (decoder.rows(part) for part in rows.iter_slices(size))
        return pl.concat(records.frame for batch in batches for records in self.process(batch))


def slow_spans(records, times, horizon):
    """Each span's start, count and forecast, from the records and the events alone."""
    spans, ends = [], -np.inf
    for start, expected in records.select("time", "expected_count").rows():
        if expected is not None and start >= ends - 1e-9:
            ends = start + horizon
            spans.append((start, np.count_nonzero((times > start) & (times <= ends)), expected))
    return np.array(spans[-48:])


@pytest.mark.parametrize("every", [None, 2.0, 5.0, 7.0])
@pytest.mark.parametrize("size", [7, 1000])
def test_the_spans_are_the_records_forecasts_beside_the_events_that_followed(every, size):
    times = first_events(MODEL, 700, seed=1)
    followed = Followed(MODEL, horizon=5.0, every=every)
    records = followed.take(pl.DataFrame({"time": times}), size)
    rows = followed.layer.spans(0, 0.0).rows
    found = np.c_[rows["start"], rows["count"], rows["expected"]]
    np.testing.assert_allclose(found, slow_spans(records, times, 5.0), rtol=1e-6)


def test_the_band_is_the_records_own_if_they_have_one():
    followed = Followed(MODEL, horizon=5.0, every=5.0, emit="count_q05,count_q95")
    records = followed.take(pl.DataFrame({"time": first_events(MODEL, 100, seed=1)}))
    rows = followed.layer.spans(0, 0.0).rows
    assert rows[["low", "high"]].tolist() == records.select("count_q05", "count_q95").rows()


def test_otherwise_it_learns_to_hold_nine_counts_in_ten():
    model = hawkes(1.0, [0.6], [5.0])  # Its counts vary six times as much as Poisson's.
    keys = [
        pl.DataFrame({"time": sh.simulate(model, 3000, seed=k), "key": str(k)}) for k in range(20)
    ]
    followed = Followed(model, horizon=20.0)
    followed.take(pl.concat(keys))
    rows = np.concatenate([followed.layer.spans(slot, 0.0).rows[:-1] for slot in range(20)])
    held = np.mean((rows["low"] <= rows["count"]) & (rows["count"] <= rows["high"]))
    assert held == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / len(rows)))


def test_a_bin_is_the_count_of_the_forecast_before_it_and_a_missing_one_is_unknown():
    times, counts = np.delete(np.arange(30.0), 20), np.arange(29.0) % 4 + 10
    followed = Followed(None, count="n")
    records = followed.take(pl.DataFrame({"time": times, "n": counts}))
    rows, horizon, is_last_open = followed.layer.spans(0, 50.0)
    came = np.where(np.diff(times) == 1, counts[1:], np.nan)
    np.testing.assert_equal(rows["count"][:-1], came[1 - len(rows) :])
    np.testing.assert_allclose(rows["expected"], records["expected_count"][-len(rows) :], rtol=1e-6)
    assert (len(rows) > 25, horizon, is_last_open) == (True, 1, True)


def test_a_surge_a_drop_and_a_silence_are_further_from_normal_than_any_healthy_key():
    times = {str(k): sh.simulate(STEADY, 1000, seed=k) for k in range(60)}
    times["0"] = np.r_[times["0"], np.linspace(995, 999.9, 100)]
    times["1"] = times["1"][(times["1"] < 900) | (np.arange(len(times["1"])) % 3 == 0)]
    times["2"] = times["2"][times["2"] < 970]
    followed = Followed(STEADY, horizon=20.0)
    followed.take(pl.concat(pl.DataFrame({"time": at, "key": key}) for key, at in times.items()))
    slots = np.array([followed.slots[key] for key in times])
    silences = np.array([1000 - at.max() for at in times.values()])
    surge, drop, silence, *healthy = followed.layer.deviations(slots, silences).deviation
    assert min(surge, -drop, -silence) > max(np.abs(healthy))
    assert np.std(healthy) == pytest.approx(1, abs=4 / np.sqrt(2 * len(healthy)))
