"""A corrected model learns a whole batch at once, as it would one event after another."""

import numpy as np
import polars as pl
import pytest
from covariates.cases import records
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.filters import Arrivals, new_state
from streamhawkes.filters.corrected import Corrector, Learning
from streamhawkes.io import EventBatch
from streamhawkes.learn.online import learner_of
from streamhawkes.stream import Processor

from naive_correction import corrected
from support import MODELS, first_events, typed

PLAIN = corrected(MODELS["hawkes"])
TYPED = corrected(typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3]))


def drifting(count):
    """Times whose pace changes, so that experts over both bases come to lead."""
    gaps = np.diff(first_events(MODELS["hawkes"], count + 1, 1))
    return np.cumsum(gaps * np.where(np.arange(count) < count // 4, 1.0, 0.05))


def test_moves_along_the_shapes_are_adagrad_on_the_whole_weights():
    layer, times, slots = Corrector(PLAIN), drifting(200), np.zeros(200, np.int64)
    events, memory = Arrivals(np.diff(times, prepend=0), times), layer.blank[None].copy()
    passed = layer.remember(events, new_state(PLAIN.base).take(events), memory, slots)
    learning = Learning(*np.zeros((2, *layer.shape_of_moves)), layer.pace(0.067, 100))
    (_, residuals, _), _, _ = layer.rescore(passed, memory, slots, learning)

    (kept, sizes, shapes), bounds = learning.pace, np.r_[0, PLAIN.correction.edges, np.inf]
    weights, squares = layer.weights.copy(), np.zeros((len(sizes), len(shapes)))
    for x, (_, end, _), residual in zip(*passed.features[::2], residuals, strict=True):
        used = np.exp(x @ weights) * (np.clip(end, bounds[:-1], bounds[1:]) - bounds[:-1])
        assert residual == pytest.approx(used.sum(), rel=1e-10)
        came_in = np.arange(len(used)) == np.searchsorted(bounds, end) - 1
        slopes = np.outer(x, shapes @ (came_in - np.minimum(used, 5)))
        squares = np.where(x[:, None] != 0, kept * squares + slopes**2, squares)
        weights += sizes[:, None] * slopes / np.sqrt((200 + squares) * np.arange(1, 7)) @ shapes
    np.testing.assert_allclose(layer.correction(learning.moves).weights, weights.T, atol=1e-12)
    np.testing.assert_allclose(layer.moves_to(weights), learning.moves, atol=1e-12)


def test_each_forecast_of_a_batch_is_that_of_the_state_after_its_event():
    times = drifting(600)
    events = Arrivals(np.diff(times, prepend=times[0]), times)
    (whole,), alone, leaders = learner_of(PLAIN, 2000).take(events), learner_of(PLAIN, 2000), set()
    waits, counts = whole.outlook.expected_wait(), whole.outlook.expected_count(2.0)
    chances, excited = whole.outlook.p_event(0.1), whole.outlook.parts()["self_excited"]
    for first in range(0, 600, 40):
        list(alone.take(events[first : first + 40]))
        future, last = alone.state().outlook(), first + 39
        assert waits[last] == pytest.approx(future.expected_wait()[0], rel=0.004)
        assert counts[last] == pytest.approx(future.expected_count(2.0)[0])
        assert chances[last] == pytest.approx(future.p_event(0.1)[0])
        assert excited[last] == pytest.approx(future.parts()["self_excited"][0])
        assert whole.ratios[last] == pytest.approx(alone.model.branching_ratio)
        assert whole.versions[last] == alone.version
        leaders.add(alone.base == PLAIN.base)
    assert leaders == {True, False}


@pytest.mark.parametrize("model", [PLAIN, TYPED], ids=["plain", "types that tie"])
def test_its_records_do_not_depend_on_the_batches(model):
    times, types = drifting(600), None
    if model.types:
        times[1::2], types = times[::2], pl.Series(list(model.types) * 300)
    events = EventBatch(times=times, written=pl.Series(times), places=np.arange(600), types=types)

    def in_batches(size):
        processor = Processor(model, learn="online", forecast="model", emit="default,log_score")
        batches = (events.take(slice(first, first + size)) for first in range(0, 600, size))
        return pl.concat(made.frame for batch in batches for made in processor.process(batch))

    assert_frame_equal(in_batches(600), in_batches(7), check_exact=True)


def test_a_learner_goes_on_with_a_copy_of_its_state_left_as_it_was():
    learner, times = sh.OnlineEM(PLAIN), drifting(300)
    learner.update_many(times[:200])
    later, wanted = learner._learner.state_later(), (learner.model, learner.expected_wait())
    learner.update_many(times[200:])
    assert (later().model, later().expected_wait()) == wanted


def test_a_covariate_at_its_centre_changes_no_forecast_whichever_base_leads():
    scaled = PLAIN.model_copy(update={"effects": (sh.Effect(column="signal", coefficient=0.8),)})
    options = {"learn": "online", "forecast": "model", "emit": "expected_count,p_event,wait_q90"}
    options |= {"horizon": 2.0}
    found = records(drifting(600), scaled, covariates={"time": [-1], "signal": [0.0]}, **options)
    assert_frame_equal(found, records(drifting(600), PLAIN, **options), rel_tol=1e-6)
