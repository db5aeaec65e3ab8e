from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawkes as sh
from streamhawkes.events._ties import to_events
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

from support import MODELS, first_events, hawkes

MODEL = MODELS["hawkes"]


def batch(times, keys=None):
    times = np.asarray(times)
    keys = None if keys is None else pl.Series(list(keys))
    places = np.arange(1, len(times) + 1)
    return EventBatch(times=times, written=pl.Series(times), places=places, keys=keys)


def records(events, model=MODEL, cuts=(), **options):
    processor = Processor(model, **options)
    parts = [rows for rows in np.split(np.arange(len(events)), sorted(cuts)) if len(rows)]
    made = [out for rows in parts for out in processor.process(events.take(rows))]
    return pl.concat([out.frame for out in [*made, *processor.finish()]])


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_record_holds_what_a_state_says(model):
    times, state = first_events(model, 30, seed=1), sh.track(model)
    frame = records(batch(times), model, horizon=2, emit="default,log_score,wait_q90")
    assert frame["seq"].to_list() == list(range(1, 31))
    for time, record in zip(times, frame.to_dicts(), strict=True):
        update = state.update_many([time])
        expected = {
            "time": time,
            "p_immigrant": update.p_immigrant[0],
            "expected_wait": state.expected_wait(),
            "expected_count": state.expected_count(2),
            "wait_q90": state.wait_quantile(0.9),
        }
        if update.scored[0]:
            expected |= {n: getattr(update, n)[0] for n in ("intensity", "residual", "log_score")}
        else:
            assert record["residual"] is record["log_score"] is None
        assert {name: record[name] for name in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("ties", ["merge", "spread"])
@settings(max_examples=8, derandomize=True, deadline=None)
@given(cuts=st.lists(st.integers(0, 120), max_size=12))
@pytest.mark.slow
def test_records_are_identical_however_the_events_are_batched(model, ties, cuts):
    rng = np.random.default_rng(1)
    events = batch(np.sort(rng.integers(0, 50, 120)) * 10**8, rng.choice(list("abc"), 120))
    whole = records(events, model, ties=ties)
    assert records(events, model, cuts, ties=ties).equals(whole)


def test_each_key_has_a_state_of_its_own():
    streams = {key: first_events(MODEL, 50, seed) for seed, key in enumerate(["007", "7", "x"])}
    times, keys = np.concatenate(list(streams.values())), np.repeat(list(streams), 50)
    order = np.argsort(times)
    frame = records(batch(times[order], keys[order]))
    assert frame["time"].to_list() == times[order].tolist()
    for key, times in streams.items():
        assert frame.filter(key=key).drop("key").equals(records(batch(times)).drop("key"))


def test_epoch_nanoseconds_keep_their_gaps():
    stamps = 1_700_000_000 * 10**9 + np.array([0, 1, 3])
    frame = records(batch(stamps), sh.Model(immigration=sh.Poisson(rate=1)))
    assert frame["residual"].to_list() == [None, 1e-9, 2e-9]
    assert frame["time"].to_list() == stamps.tolist()


def test_spread_ties_match_the_offline_ones():
    times = [0.0, 1, 1, 1, 3, 3, 7, 8, 8]
    offline = sh.track(MODEL).update_many(to_events(times, "spread"))
    frame = records(batch(times), ties="spread", cuts=[2, 3])
    np.testing.assert_allclose(frame["intensity"], offline.intensity, rtol=1e-12)
    assert frame["time"].to_list() == times


@pytest.mark.parametrize(
    ("bad", "message"),
    [(1.5, "event 3: the time 1.5 is 0.5 earlier than the last event of key 'a'"), (2, "`ties=")],
)
def test_a_refused_event_comes_after_the_records_before_it_and_changes_nothing(bad, message):
    processor = Processor(MODEL, ties="error")
    made = processor.process(batch([1.0, 2, bad, 5], "aaab"))
    assert next(made).frame["time"].to_list() == [1, 2]
    with pytest.raises(sh.InputError, match=message):
        next(made)
    (resumed,) = processor.process(batch([3.0], "a"))
    assert resumed.frame.equals(records(batch([1.0, 2, 3], "aaa")).tail(1))


def test_what_is_infinite_is_null():
    frame = records(batch([1.0, 2]), hawkes(0, [3], [5]), horizon=1e4)
    assert frame["expected_wait"].to_list() == frame["expected_count"].to_list() == [None, None]


@pytest.mark.parametrize(
    ("emit", "columns"),
    [
        (None, "key seq time intensity expected_wait expected_count linear_count p_immigrant "
               "residual model_version horizon"),
        ("log_score, branching_ratio", "key seq time log_score branching_ratio"),
        (["time", "wait_q99.9"], "time wait_q99.9"),
    ],
)  # fmt: skip
def test_emit_picks_the_fields(emit, columns):
    assert records(batch([1.0]), emit=emit).columns == columns.split()


def test_an_unknown_field_is_refused_with_the_choices():
    with pytest.raises(sh.InputError, match=r"unknown field 'wait_q100'.*log_score"):
        Processor(MODEL, emit="wait_q100")


def test_the_default_horizon_follows_the_time_unit_and_is_announced(caplog):
    caplog.set_level("INFO")
    assert Processor(hawkes(0.25, [0.5], [2])).horizon == 4
    assert Processor(hawkes(0.25 / 60, [0.5], [2 / 60])).horizon == pytest.approx(240)
    assert Processor(hawkes(0, [1], [2])).horizon == pytest.approx(0.5)
    assert "horizon of 4," in caplog.text


TYPED = sh.Model(
    immigration=sh.MultiPoisson(types=["buy", "sell"], rates=[0.5, 0.3]),
    kernel=sh.MultiExpSum(weights=[[0.3, 0.1], [0.2, 0.4]], decays=[2.0]),
)
MARKED = MODEL.model_copy(update={"impact": sh.Impact(form="power", coefficient=1, marks=[1, 3])})


@pytest.mark.parametrize("cuts", [(), (1, 2, 3)])
def test_events_of_different_types_at_one_time_all_pass(cuts):
    times, types = [1.0, 2, 2, 2, 3], ["buy", "sell", "buy", "sell", "sell"]
    frame = records(replace(batch(times), types=pl.Series(types)), TYPED, cuts)
    offline = sh.track(TYPED).update_many(to_events(times, "merge", types=types))
    assert frame["type"].to_list() == ["buy", "sell", "buy", "sell"]
    np.testing.assert_allclose(frame["intensity"], offline.intensity, rtol=1e-12)


def test_a_merged_event_keeps_the_first_mark():
    times, marks = [1.0, 1, 2], np.array([3.0, 1, 2])
    frame = records(replace(batch(times), marks=marks), MARKED)
    offline = sh.track(MARKED).update_many(to_events(times, "merge", marks=marks))
    np.testing.assert_allclose(frame["intensity"], offline.intensity, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "labels", "message"),
    [
        (TYPED, {"types": pl.Series(["buy", "hold"])}, "event 2: unknown type 'hold'"),
        (MARKED, {"marks": np.array([1.0, -1])}, "event 2: the mark is -1.0.*positive"),
        (TYPED, {}, "`types`"),
        (MARKED, {}, "`marks`"),
        (MODEL, {"types": pl.Series(["a", "b"])}, "the model has none"),
    ],
)
def test_a_type_or_mark_that_the_model_cannot_take_is_refused(model, labels, message):
    with pytest.raises(sh.InputError, match=message):
        records(replace(batch([1.0, 2]), **labels), model)


@pytest.mark.parametrize("learn", ["off", "online", "window"])
async def test_expected_rows_count_the_ties_too(learn):
    model, rng = MODELS["hawkes"], np.random.default_rng(1)
    times = first_events(model, 6000, 1)
    sizes = 1 + rng.poisson(np.where(np.arange(6000) < 1000, 0.5, 2.0))
    fitted = sh.fit(np.repeat(times, sizes)[: sizes[:1000].sum()], ties="merge").model
    assert fitted.rows_per_event == pytest.approx(sizes[:1000].mean())
    for start in (fitted, model):
        pipeline = sh.Pipeline(
            [np.repeat(times, sizes)], start, learn=learn, emit="expected_count,expected_rows"
        )
        last = [piece.frame async for piece in pipeline.batches()][-1].row(-1, named=True)
        each = fitted.rows_per_event if start is fitted and learn == "off" else 2.9
        assert last["expected_rows"] / last["expected_count"] == pytest.approx(each, rel=0.03)
    assert learn == "off" or pipeline.model().rows_per_event == pytest.approx(2.9, rel=0.03)


async def test_kept_columns_come_as_they_were_also_through_a_restart(tmp_path):
    rows = ["time,id,seq,note", "2,007,1.50,=a", '1,008,,"b,c"', "9,009,3,d", "8,010,4,e"]
    options = {
        "keep": "id,seq,note",
        "lateness": 3,
        "checkpoint": tmp_path / "state",
        "emit": "time,seq",
    }
    records = []
    for count in (4, 5):
        (tmp_path / "in.csv").write_text("\n".join([*rows[:count], ""]))
        pipeline = sh.Pipeline(tmp_path / "in.csv", MODELS["hawkes"], follow=count == 4, **options)
        async for record in pipeline:
            records.append(tuple(record.values()))
            pipeline.stop() if count == 4 else None
    assert list(record) == ["time", "seq", "id", "input.seq", "note"]
    assert [record[2:] for record in records] == [
        ("008", "", "b,c"),
        ("007", "1.50", "=a"),
        ("010", "4", "e"),
        ("009", "3", "d"),
    ]
    with pytest.raises(sh.InputError, match="no column 'price' for `keep`"):
        await sh.Pipeline(tmp_path / "in.csv", MODELS["hawkes"], keep="price").run(tmp_path / "out")
