"""Groups of keys against one processor for all, with this process standing in for Spark."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh

from feeds import MODEL, keyed, records_of

pytestmark = pytest.mark.spark

READ = {"time": "time", "key": "group"}


class State:
    exists = False

    def update(self, value):
        self.exists, self.get = True, value


def micro_batches(frames, monkeypatch, states=None, marker="Min", **options):
    """The records of these frames, each of which comes from two partitions."""
    from streamhawkes.adapters.spark import _groups, _operator

    task = SimpleNamespace(getLocalProperty=lambda name: marker)
    monkeypatch.setattr(_groups.TaskContext, "get", lambda: task)
    packer, states, made = (
        _groups.Packer(READ, READ, 5, True, True),
        {} if states is None else states,
        [],
    )
    operator = _operator.Operator(sh.Fleet({}, MODEL), packer, options)
    for frame in frames:
        halves = [frame.rename({"id": "group"})[k::2].to_arrow().to_batches() for k in (0, 1)]
        parcels = pl.concat([pl.DataFrame(parcel) for half in halves for parcel in packer(half)])
        for (name,), group in parcels.group_by("group"):
            made += operator.on_stream(name, [group.to_pandas()], states.setdefault(name, State()))
    return pl.concat([pl.from_pandas(frame) for frame in made], how="vertical_relaxed")


@pytest.mark.parametrize("size", [25, 400])
@pytest.mark.parametrize("wrong_clock", [False, True])
@pytest.mark.parametrize("rules", [{"lateness": 3.0}, {"every": 2.0, "idle": 15.0}, {"idle": 4.0}])
async def test_groups_follow_the_clock_of_the_whole_feed(rules, wrong_clock, size, monkeypatch):
    """Most keys fall silent early. One may be a day ahead of the others."""
    frame = keyed(12, 200).filter(pl.col("time") < 100)
    frame = frame.filter(pl.col("id").is_in(["k0", "k1", "k2", "k3"]) | (pl.col("time") < 30))
    options, fed = rules | {"emit": "key,seq,time,intensity"}, frame
    if wrong_clock:
        wrong = np.arange(len(frame)) % 40 == 39
        fed = frame.with_columns(
            time=pl.col("time") + 86_400 * pl.Series(wrong).cast(int),
            id=pl.when(pl.Series(wrong)).then(pl.lit("x")).otherwise("id"),
        )
        frame = fed.filter(pl.col("id") != "x")
    expected = pl.DataFrame(await records_of(frame, key="id", **options))
    found = micro_batches(fed.iter_slices(size), monkeypatch, **options)
    found = found.filter(pl.col("c0") != "x").drop("dead_letter")
    found.columns = expected.columns
    found, expected = (
        records.cast({"time": float}).filter(pl.col("time") < 90).sort("key", "time")
        for records in (found, expected)
    )
    assert_frame_equal(found, expected, check_dtypes=False)


def test_a_checkpoint_that_has_lost_its_mark_is_refused(monkeypatch):
    first, second = keyed(3, 10).iter_slices(15)
    micro_batches([first], monkeypatch, states := {})
    with pytest.raises(sh.InputError, match="has lost the mark of its groups"):
        micro_batches([second], monkeypatch, states, marker="min")
