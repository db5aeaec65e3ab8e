"""Incidents on Kafka and on Spark are those of one processor, across kills and rollouts."""

import signal

import polars as pl
import pytest

from feeds import Live, until
from incidents import STEADY, daily, feed, poisson, watch, without
from support import hawkes
from topics import STEPS, distinct, has, on, values, worker

KEYS = {f"k{k}": daily(k, 60, 0, 14) for k in range(6)}
KEYS |= {"k0": without(KEYS["k0"], 5, 12), "k1": [KEYS["k1"], poisson(0, 3000, 8, 8.02)]}
ROWS = feed(**KEYS).with_columns(pl.col("time").dt.epoch("s")).unique(maintain_order=True)
OPTIONS = {"emit": "key,seq", "false_alarms": "1/345600"}  # Four days, in plain seconds.
PLAIN = ROWS.cast({"time": float})


@pytest.mark.slow
@on("tansu", "apache")
async def test_kafka_gives_each_line_across_kills_and_rollouts(topics):
    expected = watch(PLAIN, false_alarms=OPTIONS["false_alarms"])
    assert {("k0", "silence"), ("k1", "surge")} <= {(x["key"], x["kind"]) for x in expected}
    topic = f"{topics.name}-incidents"
    options = OPTIONS | {"key": "id", "checkpoint_interval": 0, "incidents": topics.url(topic)}
    # A group of its own for each run spares the wait for a dead member. They share the states.
    url = f"{topics.source}?state_topic={topics.name}-state&group={topics.name}-"
    parts = PLAIN.rename({"key": "id"}).iter_slices(len(ROWS) // (len(STEPS) + 1) + 1)
    for number, step in enumerate(STEPS):
        await topics.fill(next(parts), 1)
        model = hawkes(1.0 + number, [0.5], [2.0])
        process = worker(f"{url}{number}", topics.sink, model, step, **options)
        await until(lambda process=process: process.exitcode is not None)
        assert process.exitcode == -signal.SIGKILL
    await topics.fill(next(parts), 1)
    async with (
        topics.reading(topic, 1) as messages,
        Live(f"{url}last", topics.sink, STEADY, **options) as live,
    ):
        await live.until(has(messages, len(expected)))
    assert values(messages if topics.broker == "apache" else distinct(messages)) == expected


@pytest.mark.spark
@pytest.mark.parametrize("groups", [1, 3])
def test_spark_gives_each_line_across_restarts_and_rollouts(cluster, tmp_path, groups):
    from streamhawkes.adapters.spark import forecast

    (tmp_path / "in").mkdir()
    rows = feed(**KEYS).with_columns(pl.col("time").dt.replace_time_zone("UTC"))
    for number, part in enumerate(rows.iter_slices(len(rows) // 2 + 1)):
        part.write_parquet(tmp_path / f"in/{number}.parquet")
        events = cluster.session.readStream.schema("time timestamp, key string")
        made = forecast(
            events.parquet(f"{tmp_path}/in"),
            hawkes(1.0 + number, [0.5], [2.0]),
            time="time",
            key="key",
            groups=groups,
            emit="seq",
            false_alarms="1/30d",
        )
        writer = made.where("incident is not null").select("incident.*").writeStream
        writer = writer.option("checkpointLocation", f"{tmp_path}/state")
        writer.trigger(availableNow=True).start(f"{tmp_path}/out", "parquet").awaitTermination()
    found = pl.read_parquet(tmp_path / "out/*.parquet").sort("time", "key")
    expected = pl.DataFrame(watch(feed(**KEYS), false_alarms="1/30d", fleet_incidents=groups == 1))
    assert {"k0", "k1"} <= set(expected["key"])
    assert found.cast(expected.schema).to_dicts() == expected.to_dicts()
