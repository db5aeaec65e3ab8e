"""Sending a file's rows to a sink, in time order, as a feed would."""

import asyncio
import math
import time
from contextlib import aclosing
from typing import Any

import numpy as np
import polars as pl

from streamhawkes._base import InputError
from streamhawkes.io import BuiltIn, EventBatch, RecordBatch, open_sink, open_source
from streamhawkes.stream.order import units_per_time


class Replay:
    """Sends each row as one record with the file's own columns, and with its key if it has one.

    Args:
        speed: how many of the events' time units pass in a second; None does not wait.
        **input_options: as for `open_source`.

    Attributes:
        sent: how many rows the sink has taken.
    """

    def __init__(self, source: Any, speed: float | None, **input_options: Any) -> None:
        if speed is not None and not 0 < speed < math.inf:
            raise InputError(f"speed is {speed}; give a positive number, 1 for the true pace")
        opened = open_source(source, **input_options)
        if not isinstance(opened, BuiltIn):
            raise InputError("only a file or standard input can be replayed; give one")
        opened.reading.whole_rows, opened.order = True, "time"
        self._source: Any = opened
        self._speed, self.sent = speed or math.inf, 0

    async def run(self, target: str) -> None:
        sink, began = open_sink(target), None
        try:
            async with aclosing(self._source.batches()) as batches:
                async for batch in batches:
                    times = np.maximum.accumulate(batch.times / units_per_time(batch))
                    due, row = times / self._speed, 0
                    while row < len(batch):
                        if began is not None:
                            await asyncio.sleep(began + due[row] - time.monotonic())
                        now = due[row] if began is None else max(time.monotonic() - began, due[row])
                        stop = int(np.searchsorted(due, now, "right"))
                        await sink.write(_as_records(batch.take(slice(row, stop))))
                        # The clock starts once the sink has connected.
                        began = time.monotonic() - due[row] if began is None else began
                        self.sent, row = self.sent + stop - row, stop
        finally:
            await sink.close()


def _as_records(batch: EventBatch) -> RecordBatch:
    assert batch.columns is not None
    keys = pl.Series(dtype=pl.String).clear(len(batch)) if batch.keys is None else batch.keys
    identity = pl.DataFrame({"key": keys, "seq": batch.places, "time": batch.written})
    return RecordBatch(frame=batch.columns, identity=identity)
