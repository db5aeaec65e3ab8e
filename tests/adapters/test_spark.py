"""Spark with two executor processes. `make test-spark` runs these."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys

import polars as pl
import pytest
from covariates.cases import TRUE, two_keys
from polars.testing import assert_frame_equal

import streamhawkes as sh

from feeds import MODEL, keyed, records_of, until
from support import MODELS, ROOT, snippets
from topics import Topics, values

pytestmark = pytest.mark.spark

SLOWER = sh.Model(immigration=sh.Poisson(rate=1), kernel=sh.ExpSum(weights=[0.5], decays=[1]))


def in_order(records):
    return sorted(records, key=lambda record: (record["key"], record["seq"]))


class Query:
    """A streaming query on files, which is started anew for each micro-batch."""

    def __init__(self, cluster, folder):
        self._cluster, self._folder, self._count = cluster, folder, 0
        (folder / "in").mkdir()

    def feed(self, rows, model=MODEL, **options):
        from streamhawkes.adapters.spark import forecast

        self._count, folder, made = self._count + 1, self._folder, []
        frame = pl.DataFrame(rows, {"time": float, "id": str}, orient="row")
        frame.write_parquet(folder / f"in/{self._count}.parquet")
        events = self._cluster.session.readStream.schema("time double, id string")
        records = forecast(events.parquet(f"{folder}/in"), model, time="time", key="id", **options)
        writer = records.writeStream.foreachBatch(lambda batch, _: made.extend(batch.collect()))
        writer = writer.option("checkpointLocation", f"{folder}/state")
        writer.trigger(availableNow=True).start().awaitTermination()
        return [row.asDict() for row in made]


async def test_two_executors_give_the_local_results_across_a_restart(cluster, tmp_path):
    from streamhawkes.adapters.spark import forecast

    frame = keyed(8, 150).with_columns(time=(pl.col("time") * 1e9).cast(int) + 17 * 10**17)
    (tmp_path / "in").mkdir()
    late = pl.DataFrame({"time": [17 * 10**17, None], "id": ["k0", "k1"]})
    for number, part in enumerate([frame[:600], pl.concat([frame[600:], late])]):
        if number:
            cluster.session.stop()
            cluster.start()
        part.sample(fraction=1, shuffle=True, seed=1).write_parquet(
            tmp_path / f"in/{number}.parquet"
        )
        events = cluster.session.readStream.schema("time long, id string").parquet(f"{tmp_path}/in")
        records = forecast(events, MODEL, time="time", key="id", learn="online")
        writer = records.writeStream.option("checkpointLocation", f"{tmp_path}/state")
        writer.trigger(availableNow=True).start(f"{tmp_path}/out", "parquet").awaitTermination()
        # The driver is among them.
        assert len(cluster.session.sparkContext._jsc.sc().statusTracker().getExecutorInfos()) == 3
    found = pl.read_parquet(tmp_path / "out/*.parquet")
    good = found.filter(pl.col("dead_letter").is_null()).drop("dead_letter")
    expected = pl.DataFrame(in_order(await records_of(frame, key="id", learn="online")))
    assert_frame_equal(pl.DataFrame(in_order(good.to_dicts())), expected, rel_tol=1e-14, abs_tol=0)
    letters = found.drop_nulls("dead_letter").sort("key")
    assert [text.split(":")[0] for text in letters["dead_letter"]] == ["late", "malformed"]


async def test_a_static_frame_of_timestamps_and_types_gives_the_local_results(cluster, tmp_path):
    from streamhawkes.adapters.spark import forecast

    model = sh.Model(immigration=sh.MultiPoisson(types=["k0", "k1"], rates=[1, 2]))
    # In the session's zone, the hour after this instant is one that the clocks repeat.
    stamps = (pl.col("time") * 1e8).cast(int) + 1_729_989_000 * 10**6
    frame = keyed(2, 50).with_columns(time=stamps.cast(pl.Datetime("us", "UTC")))
    frame = frame.with_columns(seq=pl.Series([None, *range(99)]), price=pl.lit(1 / 3))
    frame.write_parquet(tmp_path / "in.parquet")
    options = {"type": "id", "keep": "seq,price"}
    events = cluster.session.read.parquet(str(tmp_path / "in.parquet"))
    found = pl.from_arrow(forecast(events, model, time="time", **options).toArrow())
    found = found.drop("dead_letter").with_columns(pl.col("time").dt.convert_time_zone("UTC"))
    assert found.to_dicts() == await records_of(frame, model, **options)


async def test_bins_of_counts_give_the_local_results(cluster):
    from streamhawkes.adapters.spark import forecast

    rows = [{"time": 60.0 * k, "id": key, "n": 10**10 + k} for k in range(50) for key in "ab"]
    events = cluster.session.createDataFrame(rows)
    options = {"time": "time", "key": "id", "count": "n"}
    found = forecast(events, None, groups=2, **options).drop("dead_letter").collect()
    expected = await records_of(rows, None, **options)
    assert in_order([row.asDict() for row in found]) == in_order(expected)
    assert expected[-1]["expected_count"] == pytest.approx(1e10, rel=0.1)


async def test_adaptive_sums_and_the_total_give_the_local_results(cluster):
    from streamhawkes.adapters.spark import forecast

    frame = keyed(3, 60).with_columns(size=pl.int_range(pl.len()) % 7)
    events = cluster.session.createDataFrame(frame.rows(), frame.columns)
    options = {"time": "time", "key": "id", "horizon": 2, "sum": "size", "total": True}
    with pytest.raises(sh.InputError, match="groups=1"):
        forecast(events, None, **options)
    found = forecast(events, None, groups=1, **options).drop("dead_letter").collect()
    assert [row.asDict() for row in found] == await records_of(frame, None, **options)


async def test_covariates_from_rows_and_from_a_table_give_the_local_results(cluster, tmp_path):
    from streamhawkes.adapters.spark import forecast

    effects = (*TRUE.effects, sh.Effect(column="rain", coefficient=-1))
    model, feed = TRUE.model_copy(update={"effects": effects}), two_keys(60)
    feed.write_parquet(path := tmp_path / "in.parquet")
    table = pl.DataFrame({"time": [0, 0, 30], "key": [1, 2, 1], "rain": [0.1, 0.5, 0.9]})
    options = {"time": "time", "key": "key", "where": {"kind": "trade"}, "covariates": table}
    found = forecast(cluster.session.read.parquet(str(path)), model, groups=2, **options)
    found = [row.asDict() for row in found.drop("dead_letter").collect()]
    assert in_order(found) == in_order(await records_of(feed, model, **options))


def test_each_key_is_calibrated_as_it_is_locally(cluster):
    from streamhawkes.adapters.spark import calibrate

    frame = keyed(4, 1000)
    events = cluster.session.createDataFrame([*frame.rows(), (1.0, "lone")], frame.columns)
    rows = {row.key: row for row in calibrate(events, time="time", key="id", order=1).collect()}
    assert rows.pop("lone").error
    for key, times in sh.read_events(frame, key="id").items():
        expected = sh.fit(times, "hawkes", order=1)
        assert rows[key].log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)
        assert sh.Model.from_dict(json.loads(rows[key].model)) == expected.model


async def test_a_fleet_is_rolled_out_on_the_same_checkpoint(cluster, tmp_path):
    frame, query, emit = keyed(6, 60), Query(cluster, tmp_path), "key,seq,intensity,model_version"
    frame = frame.with_columns(pl.col("id").replace("k1", long := "k" * 300))
    models = dict.fromkeys([long, "k2", "k3", "k4"], SLOWER) | {"k0": MODELS["weibull"]}
    sh.Fleet(models).save(tmp_path / "models")
    found = query.feed(frame[:180].rows(), emit=emit, groups=4)
    found += query.feed(frame[180:].rows(), tmp_path / "models", emit=emit, groups=4)
    letters = [row for row in found if row["dead_letter"]]
    assert {(row["key"], row["dead_letter"][:8]) for row in letters} == {("k5", "no-model")}
    before, after = [
        await records_of(frame, model, key="id", emit=emit)
        for model in (MODEL, models | {"k5": MODEL})
    ]
    expected = before[:180] + [
        row | {"model_version": 2} for row in after[180:] if row["key"] != "k5"
    ]
    found = pl.DataFrame(in_order(row for row in found if row not in letters)).drop("dead_letter")
    assert_frame_equal(found, pl.DataFrame(in_order(expected)), rel_tol=1e-3)
    with pytest.raises(Exception, match=r"`groups=4` \(now 5\)"):
        query.feed([(1e3, "k0")], emit=emit, groups=5)


def test_other_keys_events_let_out_held_events_and_ticks_and_expire_a_key(cluster, tmp_path):
    from streamhawkes.adapters.spark._groups import group_of

    assert group_of("a", 8) != group_of("b", 8)
    query, options = Query(cluster, tmp_path), {"lateness": 2.0, "idle": 10.0, "groups": 8}

    def of_a(rows, **more):
        made = query.feed(rows, **options, **more)
        assert {row["key"] for row in made} <= {"a", "b"}
        return [(row["time"], row["seq"]) for row in made if row["key"] == "a"]

    def of_b(first, last):
        return [(float(time), "b") for time in range(first, last + 1)]

    assert of_a([(1.0, "a"), (1.5, "a"), (2.0, "b")]) == []
    assert of_a([*of_b(3, 4), (1e15, "b")]) == [(1.0, 1), (1.5, 2)]
    assert of_a(of_b(5, 20), every=1.0)[-3:] == [(9.0, 2), (10.0, 2), (11.0, 2)]
    assert of_a([(21.0, "a"), *of_b(21, 24)]) == [(21.0, 1)]


DRIVER = """
import json, sys
from pyspark.sql import SparkSession
settings, code = json.loads(sys.argv[1]), sys.argv[2]
spark = SparkSession.builder.config(map=settings).getOrCreate()
exec(code)
spark.streams.awaitAnyTermination()
"""


async def test_kafka_to_kafka_goes_on_through_a_kill_and_a_rollout(cluster, apache, tmp_path):
    """It runs the query of the docs, first in a driver that is killed."""
    topics, model = Topics("apache", apache.address), tmp_path / "models"
    frame = keyed(6, 150).with_columns(time=(pl.col("time") * 1e6).cast(int) + 17 * 10**14)
    names = {
        "localhost:9092": topics.servers,
        "trades": topics.input,
        "forecasts": topics.output,
        "models": model,
        "kafka-state": tmp_path / "state",
    }
    code = snippets(ROOT / "docs/spark.md").partition("# From Kafka to Kafka\n")[2]
    code = re.sub(r'"([\w:-]+)"', lambda match: f'"{names.get(match[1], match[1])}"', code)
    settings = cluster.settings | {"spark.master": "local[1]", "spark.driver.memory": "600m"}

    def records():
        return {(record["key"], record["seq"]): record for record in values(messages)}

    async def fill(part):
        await topics.fill(part.with_columns(at="time", symbol="id"))

    sh.Fleet({}, MODEL).save(model)
    await fill(frame[:300])
    async with topics.reading() as messages:
        command = [sys.executable, "-c", DRIVER, json.dumps(settings), code]
        driver = subprocess.Popen(command, cwd=tmp_path, start_new_session=True)
        try:
            await until(lambda: len(records()) == 300 or driver.poll())
            await fill(frame[300:600])
            await until(lambda: len(messages) > 300 or driver.poll())
        finally:
            os.killpg(driver.pid, signal.SIGKILL)
        assert driver.wait() == -signal.SIGKILL
        for count in (600, 900):
            exec(code, {"spark": cluster.session})
            (query,) = cluster.session.streams.active
            await asyncio.to_thread(query.processAllAvailable)
            query.stop()
            await until(lambda count=count: len(records()) == count)
            if count == 600:
                sh.Fleet({}, SLOWER).save(model)
                await fill(frame[600:])
    assert all(record == records()[record["key"], record["seq"]] for record in values(messages))
    before, after = [
        await records_of(frame, model, key="id", horizon=1.0) for model in (MODEL, SLOWER)
    ]
    found, expected = (
        pl.DataFrame(in_order(records().values())),
        in_order(before[:600] + after[600:]),
    )
    columns = ["key", "seq", "time", "intensity", "expected_count"]
    assert_frame_equal(found[columns], pl.DataFrame(expected)[columns], rel_tol=1e-3)


def test_the_docs_snippets_run(cluster, tmp_path):
    stamps = ((pl.col("time") * 1e6).cast(int) + 17 * 10**14).cast(pl.Datetime("us", "UTC"))
    (tmp_path / "trades").mkdir()
    keyed(2, 200).select(at=stamps, symbol="id").write_parquet(tmp_path / "trades/0.parquet")
    MODEL.save(tmp_path / "model.json")
    # Spark would look for relative paths in the folder where it was started.
    paths, code = r'"(trades|state|forecasts|model\.json)"', snippets(ROOT / "docs/spark.md")
    code = code.partition("# From Kafka to Kafka")[0]
    exec(re.sub(paths, rf'"{tmp_path}/\1"', code), names := {"spark": cluster.session})
    for query in cluster.session.streams.active:
        query.processAllAvailable()
        query.stop()
    assert len(pl.read_parquet(tmp_path / "forecasts/*.parquet")) == 400
    assert sorted(names["models"]) == ["k0", "k1"]
