"""A run goes on from an earlier release's checkpoint, output and saved models, as it did there."""

import asyncio
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh

from . import going_on
from .going_on import FORMATS, assert_same, cases, read


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_records(records, path, name):
    expected = pl.read_csv(path, schema_overrides=records.schema)
    # A refit stops within 1e-9 nats of its optimum, at a point that depends on the processor.
    tolerance = 1e-4 if "window" in name else 1e-6
    assert_frame_equal(going_on.thinned(records), expected, rel_tol=tolerance)


@pytest.mark.parametrize(("folder", "name", "case"), cases("runs"))
def test_a_checkpoint_from_mid_stream_is_continued(folder, name, case):
    shutil.copytree(folder / "runs" / name / "state", "state")
    going_on.relocate("state", going_on.NOWHERE, Path.cwd())
    records, found = going_on.stream(folder, case)
    assert found | {"records": len(records)} == case["next"]
    if "every" in case["options"] and "alert" in records.columns:  # Its ticks showed no burst.
        records = records.with_columns(pl.col("alert").replace("burst", None))
    assert_records(records, folder / "runs" / name / "next.csv", name)


@pytest.mark.parametrize(
    ("folder", "name", "case"), [one for one in cases("runs") if one.values[1] == "hawkes-online"]
)
def test_an_earlier_checkpoint_gains_the_adaptive_forecast(folder, name, case, monkeypatch):
    records = {}
    for forecast in ("model", "adaptive"):
        shutil.copytree(folder / "runs" / name / "state", forecast)
        going_on.relocate(forecast, going_on.NOWHERE, Path.cwd())
        monkeypatch.setitem(going_on.OF_THE_MODEL, "forecast", forecast)
        records[forecast], _ = going_on.stream(folder, case, checkpoint=forecast)
    model, adaptive = (made.select("seq", "intensity") for made in records.values())
    assert_frame_equal(adaptive, model)
    ratios = records["adaptive"]["expected_count"] / records["model"]["expected_count"]
    assert ratios.null_count() == 0
    assert (ratios[:20] - 1).abs().max() > 0.01
    assert ratios[-20:].mean() == pytest.approx(1, abs=0.1)  # The events are of this model.


@pytest.mark.parametrize(("folder", "name", "case"), cases("processors"))
def test_what_a_processor_saved_is_restored(folder, name, case):
    state = (folder / f"processors/{name}.state").read_bytes()
    _, second, third = going_on.thirds(folder, case)
    records, state = going_on.process(folder, case, second, state)
    later, _ = going_on.process(folder, case, third, state)
    assert_records(pl.concat([records, later]), folder / f"processors/{name}.csv", name)


@pytest.mark.parametrize(("folder", "name", "case"), cases("partitions"))
def test_stored_records_of_keys_go_on_beside_those_committed_since(folder, name, case):
    """The key `b` has no event before the next commit, so its old record may outlive that."""
    stored = folder / "partitions" / name
    records = {path.stem: path.read_bytes() for path in sorted(stored.glob("*.record"))}
    partition = going_on.Partition((stored / "head").read_bytes(), records)
    made = [partition.go_on(folder, case, events) for events in going_on.thirds(folder, case)[1:]]
    assert_records(pl.concat(made), stored / "next.csv", name)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name", "case"), cases("sinks"))
def test_an_output_is_cut_back_to_its_position_and_continued(folder, name, case):
    stored = folder / "sinks" / name
    shutil.copytree(stored / "before", ".", dirs_exist_ok=True)
    going_on.relocate("state", going_on.NOWHERE, Path.cwd())
    shutil.copy(folder / f"models/{case['model']}.json", "model.json")
    going_on.write_feed(folder, case["events"], case["rows"])
    log = going_on.command(*case["words"])
    for expected in (stored / "after").iterdir():
        table = pl.read_csv if expected.suffix == ".csv" else pl.read_ndjson
        assert_frame_equal(table(expected.name), table(expected), rel_tol=1e-6)
    # A run from the start would give the same files.
    assert "resuming from" in log


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_each_model_in_a_saved_folder_is_deployed(folder):
    times = read(folder / "saved/case.json")["times"]
    for name, expected in read(folder / "saved/next.json").items():
        model = sh.load(folder / "saved/folder" / name)
        assert_same(going_on.records_of(model, times), expected, name)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_each_key_is_saved_under_the_name_that_it_had(folder):
    case, stored = read(folder / "saved/case.json"), list((folder / "saved/folder").iterdir())
    shutil.copy(folder / f"models/{case['model']}.json", "model.json")
    going_on.write_feed(folder, case["events"])
    going_on.command(*case["words"], "--save-model", "folder")
    names = {path.name for path in stored} | {"default.model"}  # Those releases saved no default.
    assert {path.name for path in Path("folder").iterdir()} == names
    pipeline = sh.Pipeline("feed.csv", "model.json", key="id", learn="online")
    asyncio.run(pipeline.run("again.csv"))
    saved, earlier = sh.Fleet.load("folder"), sh.Fleet.load(folder / "saved/folder")
    assert {key: saved[key] for key in pipeline.models()} == pipeline.models()
    assert set(saved) == set(earlier)
