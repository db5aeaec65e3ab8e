"""What an earlier release stored still opens, and means what it meant.

The folder of a released format is never edited. Its events are simulated.
"""

import asyncio
import json
import re
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh

HERE = Path(__file__).parent
FORMATS = sorted(HERE.glob("format-*"))
MODELS = [path for folder in FORMATS for path in sorted(folder.glob("models/*.json"))]
RUNS = [path for folder in FORMATS for path in sorted(folder.glob("checkpoints/*"))]
EMIT = "intensity,expected_count,linear_count,model_version"


def run(folder, rows):
    """Stream the first rows of the events, going on from the folder's checkpoint."""
    options = json.loads((folder / "options.json").read_text())
    if options["learn"] == "window":
        options["learn"] = sh.WindowLearning(size=200, every=100)
    model = sh.load(folder / "model.json")
    pl.read_csv(folder / "events.csv").head(rows).write_csv(folder / "feed.csv")
    pipeline = sh.Pipeline(
        folder / "feed.csv",
        model,
        checkpoint=folder / "state",
        forecast="model",
        emit=EMIT,
        **options,
    )

    async def records():
        return pl.concat([batch.frame async for batch in pipeline.batches()])

    return asyncio.run(records())


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_model_opens_whole(path):
    model, stored = sh.load(path), json.loads(path.read_text())
    rates = json.loads((path.parents[1] / "mean_rates.json").read_text())
    assert model.mean_rate == pytest.approx(float(rates[path.stem]))
    assert model.to_dict() == stored


@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
def test_a_stored_fleet_gives_each_key_its_model(folder):
    fleet = sh.Fleet.load(folder / "fleet")
    names = json.loads((folder / "fleet.json").read_text())
    assert len(fleet) == len(names) - 1
    for key, name in names.items():
        assert fleet.model_for(key) == sh.load(folder / f"models/{name}.json")


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_no_stored_file_names_the_folder_in_which_it_was_made(folder):
    home = re.compile(rb"/(tmp|home|root|work|Users|var|private)/")
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert not [path for path in files if home.search(path.read_bytes())]


@pytest.mark.parametrize("path", RUNS, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_stored_checkpoint_is_continued(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "run")
    expected = pl.read_csv(folder / "next.csv", schema_overrides={"key": pl.String})
    assert_frame_equal(run(folder, 10**6), expected, rel_tol=1e-6)
