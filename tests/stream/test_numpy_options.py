"""NumPy's numbers serve as options wherever Python's do, also in a checkpoint."""

import numpy as np
import pytest

import streamhawkes as sh

from feeds import MODEL, keyed, lines

OPTIONS = [
    {"ties": "spread", "tick": np.float32(1e-9)},
    {"horizon": np.float32(0.1), "lateness": np.float32(0.5), "reorder_limit": np.int32(99)},
    {"every": np.int64(5), "idle": np.float32(500), "max_jump": np.float32(1e4)},
    {"alert_rate": np.float32(0.1), "max_keys": np.int16(9)},
    {"learn": sh.OnlineLearning(half_life=np.float32(100))},
    {"learn": sh.WindowLearning(size=np.int32(500), interval=np.float32(1e4))},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: next(iter(options)))
async def test_a_run_goes_on_from_its_checkpoint(options, tmp_path):
    events, source, out = keyed(2, 30), tmp_path / "in.csv", tmp_path / "out.jsonl"
    counts = []
    for rows in (30, 60):
        events.head(rows).write_csv(source)
        await sh.Pipeline(source, MODEL, key="id", checkpoint=tmp_path / "c", **options).run(out)
        counts.append(len(lines(out)))
    assert 0 < counts[0] < counts[1]
