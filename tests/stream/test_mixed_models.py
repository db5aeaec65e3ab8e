"""Keys whose models have one form share a bank, and each is still followed as if it were alone."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

from support import hawkes

EMIT = "default,log_score,p_event,wait_q90,count_q90,branching_ratio"


def steady(k):
    return hawkes(0.5 + 0.1 * k, [0.3, 0.1 * k], [1.0 + k, 20.0])


def periodic(k):
    rate = sh.PeriodicRate(period=30, phase=4, rates=[0.1, 1.0 + k, 0.0, 0.4])
    return hawkes(rate, [0.3, 0.1 * k], [1.0 + k, 20.0])


def events(keys="abc", count=700):
    times = np.cumsum(np.random.default_rng(0).gamma(0.4, 0.4, count * len(keys)) + 1e-6)
    times = times[(times - 4) % 30 // 7.5 != 2]
    names = pl.Series(np.random.default_rng(1).choice(list(keys), len(times)))
    return EventBatch(
        times=times, written=pl.Series(times), places=np.arange(len(times)), keys=names
    )


def records(processor, batch, size=10_000):
    parts = (batch.take(slice(first, first + size)) for first in range(0, len(batch), size))
    return pl.concat(made.frame for part in parts for made in processor.process(part))


@pytest.mark.parametrize("model_of", [steady, periodic])
@pytest.mark.parametrize("learn", ["off", "online"])
@pytest.mark.parametrize("rules", [{}, {"every": 9.0, "horizon": [2.0, 45.0]}])
def test_each_key_has_the_records_of_a_run_with_its_model_alone(model_of, learn, rules):
    models, options = dict(zip("abc", map(model_of, range(3)), strict=True)), rules.copy()
    options |= {"learn": learn, "emit": EMIT, "forecast": "model"}
    mixed = records(processor := Processor(models, **options), events())
    assert len(processor._stages.keys.bank._groups) == 1
    assert mixed.equals(records(Processor(models, **options), events(), size=37))
    for key, model in models.items():
        expected = records(alone := Processor(model, **options), events()).filter(key=key)
        assert_frame_equal(mixed.filter(key=key), expected, rel_tol=1e-6)
        assert processor.model(key) == alone.model(key)
        assert processor.state(key).expected_wait() == alone.state(key).expected_wait()


@pytest.mark.parametrize("model_of", [steady, periodic])
@pytest.mark.parametrize("learn", ["off", "online"])
@pytest.mark.parametrize("by_restart", [False, True])
def test_a_rollout_of_other_keys_models_changes_nothing_for_a_key(model_of, learn, by_restart):
    first, second, options = (
        events().take(slice(1000)),
        events().take(slice(1000, None)),
        {"learn": learn},
    )
    old = {"a": model_of(0), "b": model_of(1), "c": model_of(2)}
    new = {"a": model_of(0), "b": model_of(3), "c": model_of(1)}
    steadfast, rolled = Processor(old, **options), Processor(old, **options)
    for processor in (steadfast, rolled):
        records(processor, first)
    if by_restart:
        state, rolled = rolled.save({}, {}), Processor(new, **options)
        rolled.restore(state, {}, "the state", "")
    else:
        rolled.deploy(new)
    assert (rolled.model("b"), rolled.model("c")) == (new["b"], new["c"])
    found, expected = records(rolled, second), records(steadfast, second)
    assert found.filter(key="a").equals(expected.filter(key="a"))
    fresh = records(Processor(new), events()).tail(len(found)).filter(key="c").head(20)
    assert found.filter(key="c").head(20)["intensity"].to_list() == pytest.approx(
        fresh["intensity"].to_list(), 1e-3
    )


def test_the_model_that_is_refused_is_named():
    models = {"a": steady(0), "b": hawkes(1.0, [0.3, 0.1], [1.0, 1e200]), "c": steady(1)}
    with pytest.raises(sh.ModelError, match="the model of key 'b': the model has a decay"):
        Processor(models)
