"""In Spark's Structured Streaming: the same events over 10,000 keys and over 10.

The events are simulated. It runs `local[2]` on loopback, and needs the extra `spark` and Java.
"""

import os
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from pyspark.sql import SparkSession
from streamhawkes.adapters.spark import forecast

from harness import hawkes, table, verdict

MODEL = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
BATCHES = 5
SETTINGS = {
    "spark.master": "local[2]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
}


def seconds_a_batch(session, folder, events, keys):
    """The median over all micro-batches but the first, which finds no state."""
    rng = np.random.default_rng(1)
    times = 17 * 10**14 + np.cumsum(rng.integers(1, 2000, events * BATCHES))
    frame = pl.DataFrame({"time": times, "id": rng.integers(keys, size=len(times))})
    (folder / "in").mkdir(parents=True)
    for number, part in enumerate(frame.iter_slices(events)):
        part.write_parquet(path := folder / f"in/{number}.parquet")
        os.utime(path, (1e9 + number,) * 2)  # Spark takes the oldest first.
    source = session.readStream.schema("time long, id long").option("maxFilesPerTrigger", 1)
    records = forecast(source.parquet(f"{folder}/in"), MODEL, time="time", key="id")
    writer = records.writeStream.option("checkpointLocation", f"{folder}/state")
    query = writer.trigger(availableNow=True).start(f"{folder}/out", "parquet")
    query.awaitTermination()
    assert pl.read_parquet(folder / "out/*.parquet")["seq"].count() == len(frame)
    return (
        statistics.median(batch.batchDuration for batch in query.recentProgress[1:BATCHES]) / 1000
    )


if __name__ == "__main__":
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    with tempfile.TemporaryDirectory() as scratch:
        session, rows = SparkSession.builder.config(map=SETTINGS).getOrCreate(), []
        seconds_a_batch(session, Path(scratch, "warm"), 20_000, 1000)
        for events in (20_000, 200_000):
            few, many = (
                seconds_a_batch(session, Path(scratch, f"{events}-{keys}"), events, keys)
                for keys in (10, 10_000)
            )
            figures = f"{few:.2f}", f"{many:.2f}", f"{many / few:.2f}", verdict(many <= 3 * few)
            rows.append([f"{events:,}", *figures])
        session.stop()
    header = ["events a micro-batch", "10 keys, s", "10,000 keys, s", "ratio", "target at most 3"]
    table("Seconds a micro-batch, Parquet to Parquet", header, rows)
