"""Once a feed is being read, no code is compiled and none is loaded from the cache."""

import asyncio
import gc
import logging
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numba.core.dispatcher import Dispatcher

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream.records import every_field
from streamhawkes.stream.warming import _warm_up

from feeds import Live, keyed
from naive_correction import corrected
from support import MODELS, hawkes, typed
from topics import has, on, values

pytestmark = pytest.mark.slow

REMEMBERING = type(cache(int))
KINDS = {name: MODELS[name] for name in ("hawkes", "weibull", "arma", "contagion", "periodic")}
KINDS["typed"] = typed([0.3, 0.2], [[0.3, 0.1], [0.2, 0.3]], [3])
KINDS["marked"] = hawkes(0.5, [0.5], [2]).model_copy(
    update={"impact": sh.Impact(form="power", coefficient=1, marks=[1, 2, 5])}
)
KINDS["corrected"], KINDS["none"] = corrected(MODELS["hawkes"]), None
LEARNERS = {"off": "off", "online": "online", "window": sh.WindowLearning(size=450, every=200)}


@pytest.fixture
def loads(monkeypatch):
    """The functions that have been compiled or loaded, in a process that is as if it were new."""
    modules = [
        module for name, module in list(sys.modules.items()) if name.startswith("streamhawkes.")
    ]
    ours = {f for module in modules for f in vars(module).values() if isinstance(f, Dispatcher)}
    loaded = {function: dict(function.overloads) for function in ours}
    for function in ours:
        function._reset_overloads()
    # A table that an earlier test has left would spare the warm-up its code.
    for thing in gc.get_objects():
        if type(thing) is REMEMBERING and str(thing.__module__).startswith("streamhawkes."):
            thing.cache_clear()
    names, compile = [], Dispatcher.compile

    def noting(function, signature):
        names.append(f"{function.py_func.__module__}.{function.__name__}{signature}")
        # What this process has had already is taken up again, and so not linked a second time.
        code = loaded.get(function, {}).get(signature)
        if code is not None and signature not in function.overloads:
            function.add_overload(code)
        return compile(function, signature)

    monkeypatch.setattr(Dispatcher, "compile", noting)
    monkeypatch.setattr(_warm_up, "warmed_up", set())
    yield names
    for function, codes in loaded.items():
        for signature in codes.keys() - function.overloads.keys():
            function.add_overload(codes[signature])


def events_of(model, count, dated=False):
    """Two keys' simulated events, with a flood and a long silence among them."""
    rng, base = np.random.default_rng(5), (model or MODELS["hawkes"]).base
    gaps = np.diff(np.asarray(sh.simulate(MODELS["hawkes"], 2 * count, seed=2))[: count + 1])
    gaps[count // 2 :][:40], gaps[3 * count // 4] = 1e-5, 700.0
    times = np.round(np.cumsum(gaps) * 1e9).astype(np.int64) if dated else np.cumsum(gaps)
    return EventBatch(
        times=times,
        written=pl.Series(times),
        places=np.arange(count),
        keys=pl.Series(rng.choice(["x", "y"], count, p=[0.9, 0.1])),
        types=pl.Series(rng.choice(base.types, count)) if base.types else None,
        marks=rng.uniform(1, 5, count) if base.impact else None,
    )


def flavoured(batch, number):
    """The batch in arrays that are plain, read-only, strided or of another width."""

    def changed(array):
        array = np.repeat(array, 2)[::2] if number % 4 == 1 else array.copy()
        array.flags.writeable = number % 4 != 2
        return array

    marks = None if batch.marks is None else changed(batch.marks)
    marks = marks.astype(np.float32) if marks is not None and number % 4 == 3 else marks
    return replace(batch, times=changed(batch.times), marks=marks)


class Feed:
    """A source that forgets what was loaded before its first read. `halfway` is awaited there."""

    def __init__(self, events, loads, live=False, halfway=None):
        self._events, self._loads, self.live, self._halfway = events, loads, live, halfway

    async def batches(self):
        assert self._loads
        self._loads.clear()
        cuts = np.cumsum([0, 1, 1, 0, 3, 1, 1, 40, 1, 0, 1, 17, 1])
        cuts = [*cuts, len(self._events) // 2, len(self._events) - 1, len(self._events)]
        for number in range(len(cuts) - 1):
            if number == len(cuts) - 3 and self._halfway:
                await self._halfway()
            yield flavoured(self._events.take(slice(*cuts[number : number + 2])), number)


@pytest.mark.parametrize("options", [{}, {"every": 50.0, "horizon": 9.0}, {"running_total": True}])
async def test_nothing_is_loaded_after_the_first_bin(options, loads, tmp_path):
    events = replace(events_of(None, 700), marks=np.arange(700.0))
    options = options | {"emit": "default,count_q90,p_event", "false_alarms": "1/100"}
    pipeline = sh.Pipeline(Feed(events, loads), count="n", checkpoint=tmp_path, **options)
    assert await count_records(pipeline)
    assert not loads, "\n".join(loads)


async def count_records(pipeline):
    return sum([len(records.frame) async for records in pipeline.batches()])


@pytest.mark.parametrize("learn", LEARNERS)
@pytest.mark.parametrize("kind", KINDS)
async def test_nothing_is_loaded_after_the_first_read(kind, learn, loads, tmp_path):
    if (kind, learn) == ("none", "off"):
        pytest.skip("there would be nothing to follow")
    model = KINDS[kind]
    fields = [name for name in every_field(bool(model and model.types)) if "count_q" not in name]
    feed = Feed(events_of(model, 700, dated=learn == "online"), loads)
    pipeline = sh.Pipeline(
        feed, model, learn=LEARNERS[learn], emit=[*fields, "wait_q99"], checkpoint=tmp_path
    )
    records = pl.concat([piece.frame async for piece in pipeline.batches()])
    assert len(records) == 700
    assert (records["model_version"].max() == 1) == (learn == "off")
    assert pipeline.state("x").events > 500
    assert pipeline.model("x") is not None
    assert not loads, "\n".join(loads)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("hawkes", {"lateness": 2.0, "ties": "spread"}),
        ("hawkes", {"every": 20.0, "idle": 100.0, "learn": "online", "alert_rate": 0.01}),
        ("hawkes", {"emit": "count_q10,count_q99", "horizon": [0.1, 30]}),
        ("weibull", {"every": 20.0, "emit": "default,count_q90,alert"}),
        ("arma", {"every": 20.0, "emit": "default,count_q90,alert"}),
        ("typed", {"every": 20.0, "emit": "default,count_q90"}),
    ],
)
async def test_nor_under_any_rule_for_a_live_feed(kind, options, dated, loads):
    feed = Feed(events_of(KINDS[kind], 200, dated), loads, live=True)
    assert await count_records(sh.Pipeline(feed, KINDS[kind], **options)) > 10
    assert not loads, "\n".join(loads)


@pytest.mark.parametrize("learn", ["off", "online"])
@pytest.mark.parametrize("kind", ["weibull", "arma", "corrected"])
async def test_a_rollout_is_prepared_by_the_call_that_asks_for_it(kind, learn, loads):
    async def roll_out():
        await asyncio.to_thread(pipeline.deploy, {"x": KINDS[kind], "y": KINDS["periodic"]})
        assert loads
        loads.clear()

    feed = Feed(events_of(None, 700), loads, live=True, halfway=roll_out)
    pipeline = sh.Pipeline(feed, MODELS["hawkes"], learn=learn)
    assert await count_records(pipeline) == 700
    assert type(pipeline.model("x").immigration) is type(KINDS[kind].immigration)
    assert not loads, "\n".join(loads)


@pytest.mark.parametrize("later", ["hawkes", "weibull"])
async def test_a_file_needs_nothing_after_its_first_record_nor_does_a_rerun(later, loads, tmp_path):
    events = events_of(None, 700)
    frame, path = pl.DataFrame({"time": events.times, "id": events.keys}), tmp_path / "e.csv"
    for kind, count in (("hawkes", 100), (later, 700)):
        frame.head(count).write_csv(path)
        options = {"key": "id", "learn": "online", "checkpoint": tmp_path / "state"}
        pipeline = sh.Pipeline(path, KINDS[kind], **options)
        prepare = pipeline._run.prepare

        async def prepared(prepare=prepare):
            await prepare()
            assert not pipeline.totals.events % 100  # noqa: B023
            loads.clear()

        pipeline._run.prepare = prepared
        assert (await pipeline.run(tmp_path / "out.jsonl")).records == count
        assert not loads, "\n".join(loads)


@on("noida")
async def test_a_kafka_worker_needs_nothing_after_its_first_fetch(topics, loads, monkeypatch):
    from streamhawkes.adapters.kafka import _clients

    await topics.fill(keyed(2, 300))
    fetch, before = _clients.fetch, []

    def noting(*args):
        if not before:
            before.extend(loads)
            loads.clear()
        return fetch(*args)

    monkeypatch.setattr(_clients, "fetch", noting)
    live = Live(topics.source, topics.sink, KINDS["weibull"], key="id", learn="online")
    async with topics.reading() as messages, live:
        await live.until(has(messages, 600))
    assert live.pipeline.figures.checkpoints
    assert max(record["model_version"] for record in values(messages)) > 1
    assert any("renewal" in name for name in before)
    assert not loads, "\n".join(loads)


async def test_the_made_up_events_leave_no_word_in_the_log(caplog, monkeypatch):
    from streamhawkes.learn.window import _refit, _sliding

    monkeypatch.setattr(_warm_up, "warmed_up", set())
    refits = []
    monkeypatch.setattr(
        _sliding, "refit", lambda job: refits.append(job) or _refit.Dropped("failed", "no")
    )
    with caplog.at_level(logging.WARNING, "streamhawkes"):
        await count_records(sh.Pipeline([1.0, 2.0], MODELS["hawkes"], learn="window"))
        assert refits
        assert not caplog.records
        learn = sh.WindowLearning(size=50, every=40)
        await count_records(sh.Pipeline(np.arange(70.0), MODELS["hawkes"], learn=learn))
        assert "dropped the refit" in caplog.text
