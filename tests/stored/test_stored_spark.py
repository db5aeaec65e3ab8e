"""A streaming query goes on from the checkpointLocation that an earlier release's query left."""

import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from .going_on import FORMATS, micro_batch, thinned

pytestmark = pytest.mark.spark


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_location_is_continued(folder, cluster, tmp_path):
    checkpoint = shutil.copytree(folder / "spark/checkpoint", tmp_path / "state")
    records = micro_batch(cluster.session, folder, checkpoint)
    assert records["dead_letter"].is_null().all()
    expected = pl.read_csv(folder / "spark/next.csv").drop("dead_letter")
    assert_frame_equal(thinned(records).drop("dead_letter"), expected, rel_tol=1e-6)
