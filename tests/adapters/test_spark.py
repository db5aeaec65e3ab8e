"""Spark with two executor processes. `make test-spark` runs these."""

import json
import re

import polars as pl
import pytest

import streamhawkes as sh

from feeds import MODEL, keyed, records_of
from support import ROOT, snippets

pytestmark = pytest.mark.spark


def in_order(records):
    return sorted(records, key=lambda record: (record["key"], record["seq"]))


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
    assert in_order(good.to_dicts()) == in_order(await records_of(frame, key="id", learn="online"))
    letters = found.drop_nulls("dead_letter").sort("key")
    assert [text.split(":")[0] for text in letters["dead_letter"]] == ["late", "malformed"]


async def test_a_static_frame_of_timestamps_and_types_gives_the_local_results(cluster, tmp_path):
    from streamhawkes.adapters.spark import forecast

    model = sh.Model(immigration=sh.MultiPoisson(types=["k0", "k1"], rates=[1, 2]))
    # In the session's zone, the hour after this instant is one that the clocks repeat.
    stamps = (pl.col("time") * 1e8).cast(int) + 1_729_989_000 * 10**6
    frame = keyed(2, 50).with_columns(time=stamps.cast(pl.Datetime("us", "UTC")))
    frame.write_parquet(tmp_path / "in.parquet")
    events = cluster.session.read.parquet(str(tmp_path / "in.parquet"))
    found = pl.from_arrow(forecast(events, model, time="time", type="id").toArrow())
    found = found.drop("dead_letter").with_columns(pl.col("time").dt.convert_time_zone("UTC"))
    assert found.to_dicts() == await records_of(frame, model, type="id")


def test_each_key_is_calibrated_as_it_is_locally(cluster):
    from streamhawkes.adapters.spark import calibrate

    frame = keyed(4, 1000)
    events = cluster.session.createDataFrame([*frame.rows(), (1.0, "lone")], frame.columns)
    rows = {row.key: row for row in calibrate(events, time="time", key="id", order=1).collect()}
    assert rows.pop("lone").error
    for key, own in sh.read_events(frame, key="id").items():
        expected = sh.fit(own, "hawkes", order=1)
        assert rows[key].log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)
        assert sh.Model.from_dict(json.loads(rows[key].model)) == expected.model


def test_the_docs_snippets_run(cluster, tmp_path):
    stamps = ((pl.col("time") * 1e6).cast(int) + 17 * 10**14).cast(pl.Datetime("us", "UTC"))
    (tmp_path / "trades").mkdir()
    keyed(2, 200).select(at=stamps, symbol="id").write_parquet(tmp_path / "trades/0.parquet")
    MODEL.save(tmp_path / "model.json")
    # Spark would look for relative paths in the folder where it was started.
    paths, code = r'"(trades|state|forecasts|model\.json)"', snippets(ROOT / "docs/spark.md")
    exec(re.sub(paths, rf'"{tmp_path}/\1"', code), names := {"spark": cluster.session})
    for query in cluster.session.streams.active:
        query.processAllAvailable()
        query.stop()
    assert len(pl.read_parquet(tmp_path / "forecasts/*.parquet")) == 400
    assert sorted(names["models"]) == ["k0", "k1"]
