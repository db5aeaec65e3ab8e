"""A model for each key, and new models that start warm, in a rerun or in a running pipeline."""

import asyncio
import json
import shutil
import threading

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor
from streamhawkes.stream.keys import _frozen

from feeds import MODEL, Live, keyed, lines, records_of, until
from naive_learn import FAMILIES, simulated, typed
from support import MODELS, ROOT, arma, hawkes, renewal

SLOW = hawkes(0.2, [0.3, 0.5], [1.0, 0.002])
FLEET = {"k0": MODELS["weibull"], "k1": MODELS["arma"], "k2": SLOW, None: MODEL}


def batch_of(frame):
    column = frame.get_column
    return EventBatch(
        times=frame["time"].to_numpy(writable=True),
        written=frame["time"],
        places=np.arange(len(frame)),
        keys=column("id", default=None),
        types=column("type", default=None),
        marks=frame["mark"].to_numpy() if "mark" in frame else None,
    )


def records(processor, frame):
    return pl.concat([piece.frame for piece in processor.process(batch_of(frame))])


def rerun(processor, model, **options):
    later = Processor(model, **options)
    later.restore(processor.save({}, {}), {}, "the state", "start anew")
    return later


def frame_of(model, count, keys=3):
    names = {"times": "time", "types": "type", "marks": "mark"}
    each = [simulated(model, count, seed) for seed in range(keys)]
    frames = [pl.DataFrame({names[k]: columns[k] for k in columns}) for columns in each]
    return pl.concat(f.with_columns(id=pl.lit(f"k{k}")) for k, f in enumerate(frames))


def halves(frame, later=5):
    is_later = pl.int_range(pl.len()).over("id") >= pl.len().over("id") - later
    return frame.filter(~is_later), frame.filter(is_later)


@pytest.mark.parametrize("learn", ["off", "online", "window"])
def test_each_key_gets_the_records_of_its_own_model(learn):
    events = keyed(5, 300)
    processor = Processor(FLEET, learn=learn)
    together = pl.concat(records(processor, part) for part in events.iter_slices(211))
    for (key,), of_key in events.group_by("id"):
        alone = records(Processor(FLEET.get(key, MODEL), learn=learn), of_key)
        assert_frame_equal(together.filter(key=key), alone, rel_tol=1e-9)


def test_a_key_without_a_model_is_refused_or_learns_its_own():
    events, models = keyed(2, 50), {"k0": MODEL}
    with pytest.raises(sh.InputError, match="the key 'k1' has no model"):
        records(Processor(models), events)
    (made,) = Processor(models, tolerant=True).process(batch_of(events))
    assert {letter.reason for letter in made.dead_letters} == {"no-model"}
    assert made.frame["key"].to_list() == ["k0"] * 50
    learnt = records(Processor(models, learn="online"), events).filter(key="k1")
    assert_frame_equal(learnt, records(Processor(None), events.filter(id="k1")))


def test_models_by_key_need_events_with_keys():
    with pytest.raises(sh.InputError, match="name its column with `key`"):
        records(Processor(FLEET), keyed(1, 5).drop("id"))


def marked(decay):
    impact = sh.Impact(form="power", coefficient=1.5, marks=[1, 2, 6])
    return sh.Model(**{**dict(hawkes(0.3, [0.7], [decay])), "impact": impact})


ROLLOUTS = {
    "hawkes": (MODEL, SLOW),
    "renewal": (MODEL, renewal("weibull", 0.6, 2.0, [0.3, 0.4], [1.0, 0.003])),
    "arma": (MODELS["weibull"], sh.Model(**{**dict(arma()), "kernel": SLOW.kernel})),
    "omori": (MODEL, MODELS["omori"]),
    "typed": (FAMILIES["typed"], typed([0.1, 0.1], [[0.5, 0.1], [0.2, 0.6]], [0.003])),
    "marked": (FAMILIES["marked"], marked(0.003)),
}


@pytest.mark.parametrize("how", ["rerun", "deploy"])
@pytest.mark.parametrize("name", ROLLOUTS)
def test_a_model_with_slower_decays_starts_as_if_it_had_seen_all(name, how):
    (old, new), options = ROLLOUTS[name], {"horizon": 2.0}
    before, after = halves(frame_of(old, 6000))
    processor, reference = Processor(old, **options), Processor(new, **options)
    records(processor, before)
    records(reference, before)
    if how == "rerun":
        processor = rerun(processor, new, **options)
    else:
        processor.deploy(new)
    asleep = processor.state("k1")
    assert asleep.intensity() == pytest.approx(reference.state("k1").intensity(), rel=0.01)
    found, wanted = records(processor, after), records(reference, after)
    for field in ("intensity", "expected_count", "linear_count"):
        np.testing.assert_allclose(found[field], wanted[field], rtol=0.01, err_msg=field)
    assert found["seq"].equals(wanted["seq"])
    assert set(found["model_version"]) == {2}


@pytest.mark.parametrize("learn", ["online", "window"])
@pytest.mark.parametrize("name", ["hawkes", "renewal", "arma", "typed", "marked"])
def test_a_learner_starts_warm_from_the_model_that_it_is_given(name, learn):
    (old, new), emit = ROLLOUTS[name], "intensity,model_version"
    before, after = halves(frame_of(old, 2500, keys=2), 400)
    processor, reference = Processor(old, learn=learn, emit=emit), Processor(new, emit=emit)
    last = records(processor, before).group_by("key").agg(pl.col("model_version").max())
    records(reference, before)
    found = records(rerun(processor, new, learn=learn, emit=emit), after)
    first, wanted = (
        frame.group_by("key").head(5).sort("key", "seq")
        for frame in (found, records(reference, after))
    )
    np.testing.assert_allclose(first["intensity"], wanted["intensity"], rtol=0.01)
    versions = first.join(last, on="key")
    assert (versions["model_version"] > versions["model_version_right"]).all()
    assert found["intensity"].null_count() == 0


def test_a_key_whose_model_stays_keeps_what_it_has_learnt():
    before, after = halves(keyed(2, 400), 100)
    processor, reference = (Processor(MODEL, learn="online") for _ in range(2))
    records(processor, before)
    records(reference, before)
    found = records(rerun(processor, {"k0": SLOW, None: MODEL}, learn="online"), after)
    wanted = records(reference, after)
    assert_frame_equal(found.filter(key="k1"), wanted.filter(key="k1"))
    assert not found.filter(key="k0")["intensity"].equals(wanted.filter(key="k0")["intensity"])


@pytest.mark.parametrize("learn", ["off", "online", "window"])
@pytest.mark.parametrize("model", [MODEL, MODELS["weibull"]], ids=["hawkes", "renewal"])
@pytest.mark.parametrize("earlier", [{"horizon": 1.0}, {"emit": "intensity", "alert_rate": 0.1}])
def test_other_fields_and_another_horizon_keep_the_state(earlier, model, learn):
    before, after = halves(keyed(2, 60), 10)
    now = {"horizon": 7.0, "learn": learn, "forecast": "model"}
    processor, reference = Processor(model, learn=learn, **earlier), Processor(model, **now)
    records(processor, before)
    records(reference, before)
    found = records(rerun(processor, model, **now), after)
    assert_frame_equal(found, records(reference, after), rel_tol=1e-3)


def test_an_adaptive_forecast_is_kept_for_a_horizon_that_stays_and_starts_warm_for_another():
    """Nothing was forecast for the new horizon, so it has no errors to have learnt from."""
    before, after = halves(keyed(2, 400), 10)
    now = {"horizon": [1.0, 7.0], "learn": "online"}
    processor, reference = Processor(MODEL, learn="online", horizon=1.0), Processor(MODEL, **now)
    records(processor, before)
    records(reference, before)
    found, wanted = records(rerun(processor, MODEL, **now), after), records(reference, after)
    np.testing.assert_allclose(found["expected_count.1"], wanted["expected_count.1"], rtol=1e-9)
    np.testing.assert_allclose(found["expected_count.7"], wanted["expected_count.7"], rtol=0.3)


def test_versions_rise_with_each_rollout_also_back_and_for_new_keys():
    processor, versions = Processor(MODEL), []
    for step, model in enumerate([MODEL, SLOW, SLOW, MODEL]):
        processor = rerun(processor, model)
        events = pl.DataFrame({"time": [step + 0.5] * 2, "id": ["old", f"new{step}"]})
        versions.append(records(processor, events)["model_version"].to_list())
    assert versions == [[1, 1], [2, 2], [2, 2], [3, 3]]


def test_types_are_told_by_name_when_a_new_model_orders_or_drops_them(caplog):
    old = FAMILIES["typed"]
    kernel = sh.MultiExpSum(weights=[[0.4, 0.2], [0.1, 0.3]], decays=[3.0])
    turned = sh.Model(
        immigration=sh.MultiPoisson(types=["b", "a"], rates=[0.2, 0.5]), kernel=kernel
    )
    before, after = halves(frame_of(old, 200))
    processor = Processor(old)
    records(processor, before)
    found = records(rerun(processor, turned), after)
    narrow = rerun(processor, typed([0.5], [[0.3]], [3.0]), tolerant=True)
    wanted = records(processor, after).drop("model_version")
    assert_frame_equal(found.select(wanted.columns), wanted, rel_tol=1e-4)
    made = list(narrow.process(batch_of(after)))
    assert sum(len(piece.dead_letters) for piece in made) == (after["type"] == "b").sum() > 0
    assert "no type ['b']" in caplog.text


def test_held_events_outlive_a_change_of_rules_and_are_checked_by_the_new_models():
    processor = Processor(MODEL, lateness=5.0)
    assert not len(records(processor, pl.DataFrame({"time": [2.0, 1.0], "id": ["a", "b"]})))
    later = rerun(processor, {"a": SLOW}, tolerant=True)
    (made,) = later.process(batch_of(pl.DataFrame({"time": [3.0], "id": ["a"]})))
    assert made.frame["time"].to_list() == [2.0, 3.0]
    assert [letter.reason for letter in made.dead_letters] == ["no-model"]


def test_ticks_go_on_at_another_pace_without_one_too_many():
    processor = Processor(MODEL, every=1.0)
    first = records(processor, pl.DataFrame({"time": [0.5, 4.2]}))["time"].to_list()
    then = records(rerun(processor, SLOW, every=0.5), pl.DataFrame({"time": [5.7]}))
    assert [*first, *then["time"]] == [1, 2, 3, 4, 4.5, 5, 5.5]


@pytest.mark.parametrize("run", ["hawkes-off", "hawkes-online", "weibull-online", "hawkes-window"])
async def test_a_checkpoint_of_format_1_goes_on_under_a_new_model(run, tmp_path, caplog):
    folder = shutil.copytree(ROOT / "tests/stored/format-1/checkpoints" / run, tmp_path / "run")
    options = {"key": json.loads((folder / "options.json").read_text())["key"]}
    found = await records_of(folder / "events.csv", SLOW, checkpoint=folder / "state", **options)
    wanted = pl.read_csv(folder / "next.csv")
    assert [record["seq"] for record in found] == wanted["seq"].to_list()
    assert min(record["model_version"] for record in found) > wanted["model_version"].min()
    assert "keeps no recent past" in caplog.text


class Feed(asyncio.Queue):
    async def __aiter__(self):
        while True:
            yield await self.get()

    def send(self, time, key="a"):
        self.put_nowait({"time": time, "id": key})


async def test_a_running_pipeline_takes_new_models_and_refuses_bad_ones(tmp_path):
    feed, out = Feed(), tmp_path / "out.jsonl"
    sh.Fleet({"a": SLOW}, MODEL).save(tmp_path / "models")
    (tmp_path / "cut.json").write_text('{"format": 1, "immig')
    async with Live(feed, out, key="id") as live:
        feed.send(1.0)
        await live.until(lambda: len(lines(out)) == 1)
        for bad, message in [
            (tmp_path / "cut.json", "not valid JSON"),
            (FAMILIES["marked"], "mark"),
            (FAMILIES["typed"], "types"),
            ({"a": "model"}, "expected a Model"),
            (None, "expected a Model"),
        ]:
            with pytest.raises(sh.StreamHawkesError, match=message):
                live.pipeline.deploy(bad)
        feed.send(2.0)
        await live.until(lambda: len(lines(out)) == 2)
        await asyncio.to_thread(live.pipeline.deploy, tmp_path / "models")
        feed.send(3.0)
        await live.until(lambda: len(lines(out)) == 3)
        assert live.pipeline.models() == {"a": SLOW}
    assert [(record["seq"], record["model_version"]) for record in lines(out)] == [
        (1, 1),
        (2, 1),
        (3, 2),
    ]
    wanted = await records_of([1.0, 2.0, 3.0], SLOW)
    assert lines(out)[2]["intensity"] == pytest.approx(wanted[2]["intensity"])


async def test_a_state_is_given_at_once_while_its_key_is_being_worked_on(tmp_path, monkeypatch):
    feed, out, model = Feed(), tmp_path / "out.jsonl", MODELS["weibull"]
    take, held, go_on = _frozen.FrozenBank.take, threading.Event(), threading.Event()

    def stuck(bank, slots, arrivals):
        steps = list(take(bank, slots, arrivals))
        held.set()
        assert go_on.wait(30), "the event loop has waited for this thread"
        yield from steps

    async with Live(feed, out, model, key="id") as live:
        feed.send(1.0)
        await live.until(lambda: lines(out))
        monkeypatch.setattr(_frozen.FrozenBank, "take", stuck)
        feed.send(2.0)
        await live.until(held.is_set)
        state, models = live.pipeline.state("a"), live.pipeline.models()
        live.pipeline.deploy(MODEL)
        go_on.set()
        await live.until(lambda: live.pipeline.model("a") == MODEL)
    assert (state.events, state.time, models) == (1, 1.0, {"a": model})
    assert [record["model_version"] for record in lines(out)] == [1, 1]


async def next_seq(folder):
    (record,) = await records_of(iter([1e3]), checkpoint=folder)
    return record["seq"]


async def paced(times, end=None):
    """One event at a time, so that only the first gets a checkpoint of its own."""
    for event_time in times:
        yield event_time
        await asyncio.sleep(0.05)
    if end is not None:
        raise end
    await asyncio.Event().wait()


RARELY = {"checkpoint_interval": 1e3}


async def test_a_last_checkpoint_is_taken_when_the_feed_raises(tmp_path):
    await records_of([1.0])
    with pytest.raises(ConnectionError):
        await records_of(paced([1.0, 2.0, 3.0], ConnectionError()), checkpoint=tmp_path, **RARELY)
    assert await next_seq(tmp_path) == 4


@pytest.mark.parametrize("reader", ["sink", "async for"])
async def test_a_last_checkpoint_is_taken_when_the_task_is_cancelled(reader, tmp_path):
    await records_of([1.0])
    pipeline = sh.Pipeline(paced([1.0, 2.0, 3.0]), MODEL, checkpoint=tmp_path / "state", **RARELY)
    seen, out = [], tmp_path / "out.jsonl"

    async def read():
        async for record in pipeline:
            seen.append(record)

    task = asyncio.create_task(pipeline.run(out) if reader == "sink" else read())
    await until(lambda: len(seen or lines(out)) == 3, task)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert await next_seq(tmp_path / "state") == 4


async def break_at(source, seq, folder):
    async for record in sh.Pipeline(source, MODEL, checkpoint=folder, **RARELY):
        if record["seq"] == seq:
            break


async def test_a_last_checkpoint_is_taken_when_the_reader_breaks(tmp_path):
    await records_of([1.0])
    await break_at(paced([1.0, 2.0, 3.0]), 3, tmp_path)
    assert await next_seq(tmp_path) == 4


def test_so_it_is_when_that_break_ends_the_program(tmp_path):
    asyncio.run(records_of([1.0]))
    asyncio.run(break_at(paced([1.0, 2.0, 3.0]), 3, tmp_path))
    assert asyncio.run(next_seq(tmp_path)) == 4


@pytest.mark.parametrize("kind", [list, lambda times: iter([times])], ids=["list", "iterator"])
async def test_no_checkpoint_passes_a_record_that_the_reader_has_not_had(kind, tmp_path):
    times = np.arange(1.0, 101).tolist()
    await break_at(kind(times), 10, tmp_path)
    again = await records_of(kind(times), checkpoint=tmp_path)
    assert [record["seq"] for record in again][-91:] == list(range(10, 101))
