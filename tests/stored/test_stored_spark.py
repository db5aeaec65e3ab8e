"""A streaming query goes on from the checkpointLocation that an earlier release's query left."""

import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh

from . import going_on
from .going_on import FORMATS, micro_batch, thinned

pytestmark = pytest.mark.spark


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_location_is_continued(folder, cluster, tmp_path):
    checkpoint = shutil.copytree(folder / "spark/checkpoint", tmp_path / "state")
    records = micro_batch(cluster.session, folder, checkpoint)
    assert records["dead_letter"].is_null().all()
    expected = pl.read_csv(folder / "spark/next.csv").drop("dead_letter")
    assert_frame_equal(thinned(records).drop("dead_letter"), expected, rel_tol=1e-6)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_location_takes_new_models(folder, cluster, tmp_path, monkeypatch):
    checkpoint = shutil.copytree(folder / "spark/checkpoint", tmp_path / "state")
    for_a, other = (sh.Model(immigration=sh.Poisson(rate=rate)) for rate in (700, 900))
    monkeypatch.setattr(going_on, "model_of", lambda *_: sh.Fleet({"a": for_a}, other))
    records = micro_batch(cluster.session, folder, checkpoint)
    expected = pl.read_csv(folder / "spark/next.csv")
    # The stored records were thinned by their alerts, which are others under these models.
    spans = expected.group_by("key").agg(first=pl.min("seq"), last=pl.max("seq")).sort("key").rows()
    due = [(key, seq) for key, first, last in spans for seq in range(first, last + 1)]
    assert records["key", "seq"].rows() == due
    firsts = records.group_by("key").first().sort("key")
    assert firsts["intensity"].to_list() == pytest.approx([700, *[900] * (len(firsts) - 1)], 0.05)
