"""A layer that only declares an array and steps a batch gets all the rest from the processor."""

from typing import ClassVar

import numpy as np
import polars as pl
import pytest

from streamhawkes._base import record
from streamhawkes.io import Decoder
from streamhawkes.stream import Processor
from streamhawkes.stream.layers import LAYERS, Field, Layer

from support import hawkes

MODEL, OTHER = hawkes(1.0, [0.5], [2.0]), hawkes(2.0, [0.3], [5.0])


class LongestGap(Layer):
    name, changes_on_ticks = "longest", True
    fields: ClassVar = {"longest_gap": Field()}

    def blank_rows(self):
        return {"so_far": record(gap=0.0)}

    def step(self, moments, columns):
        longest = self.arrays["so_far"].holding(moments.slots)["gap"]
        for row, slot in enumerate(moments.slots):
            longest[slot] = max(longest[slot], moments.gaps[row])
            columns.of("longest_gap")[0, row] = longest[slot]


@pytest.fixture(autouse=True)
def _registered():
    LAYERS.append(LongestGap)
    yield
    LAYERS.remove(LongestGap)


def new(model=MODEL, emit="longest_gap", **options):
    return Processor(model, emit=emit, **options)


def feed(processor, **times):
    rows = [{"time": float(time), "key": key} for key, each in times.items() for time in each]
    batch = Decoder("feed", "row", key="key").rows(sorted(rows, key=lambda row: row["time"]))
    frame = pl.concat(records.frame for records in processor.process(batch))
    return {key: frame.filter(key=key)[:, -1].to_list() for key in times}


def restarted(processor, **options):
    (later := new(**options)).restore(processor.save({}, {}), {}, "the state", "")
    return later


def test_it_is_stored_with_its_key_and_outlasts_the_model():
    processor = new()
    assert feed(processor, a=[0, 3, 3, 4], b=[1, 2]) == {"a": [0, 3, 3], "b": [0, 1]}
    processor = restarted(processor)
    assert feed(processor, a=[5], b=[4]) == {"a": [3], "b": [2]}
    processor.deploy(OTHER)
    assert feed(processor, a=[6]) == {"a": [3]}
    assert feed(restarted(processor), a=[7], b=[5]) == {"a": [3], "b": [2]}


def test_it_expires_with_its_key_also_within_a_batch():
    processor = new(idle=5)
    assert feed(processor, a=[0, 4, 20, 21], b=[1, 4]) == {"a": [0, 4, 0, 1], "b": [0, 3]}
    assert feed(processor, c=[22, 23]) == {"c": [0, 1]}  # It has the slot that b had.


def test_a_key_that_was_stored_without_it_starts_with_a_blank_row():
    feed(processor := new(emit="intensity"), a=[0, 9])
    assert feed(restarted(processor), a=[10]) == {"a": [1]}


def test_it_sees_the_events_between_ticks_and_the_ticks():
    assert feed(new(every=4), a=[0, 0.5, 3, 3.5, 9]) == {"a": [0, 2.5, 4.5]}


@pytest.mark.parametrize(("options", "times"), [({"every": 1}, {"b": [9]}), ({}, {"a": [1]})])
def test_a_key_is_stored_again_after_a_tick_or_a_merged_row(options, times):
    feed(processor := new(**options), a=[0, 1], b=[1])
    bank = processor._stages.keys.bank
    bank.round += 1
    feed(processor, **times)
    assert np.isin(processor._stages.roster.slots["a"], bank.changed(bank.round - 1))
