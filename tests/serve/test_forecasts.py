"""A key's forecast as of now is what a tick would give, and asking for it changes nothing."""

from types import SimpleNamespace

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.stream.serving import _lanes

from feeds import MODEL, keyed, records_of
from served import Served
from support import MODELS, hawkes

EVENTS = keyed(3, 400).rows()
FIELDS = "default,count_q90,p_event,expected_rows,staleness"


def near(record):
    return {
        field: pytest.approx(value, rel=1e-5) if isinstance(value, float) else value
        for field, value in record.items()
    }


def silent_for(seconds, served, monkeypatch):
    clock = SimpleNamespace(time=lambda: served.run.first.fed_at + seconds)
    monkeypatch.setattr(_lanes, "time", clock)


@pytest.mark.parametrize(
    "options",
    [
        {"model": MODEL, "emit": FIELDS},
        {"model": MODELS["weibull"]},
        {"model": None, "emit": FIELDS, "forecast": "model"},
    ],
    ids=["hawkes", "renewal", "learning"],
)
async def test_it_is_the_record_of_a_tick_at_that_time(options, monkeypatch):
    options, tick = options | {"horizon": 2.0}, np.ceil(EVENTS[-1][0]) + 1
    rows = [{"time": time, "key": key} for time, key in [*EVENTS, (tick, "later")]]
    ticks = await records_of(rows, key="key", every=tick, **options)
    async with Served(**options) as served:
        await served.give(EVENTS)
        silent_for(tick - EVENTS[-1][0], served, monkeypatch)
        for record in ticks[:3]:
            answer = served.get(f"/api/keys/{record['key']}")
            assert record["expected_count"] > 0
            assert answer["forecast"] == near(record)
            assert sh.Model.model_validate(answer["model"]) == served.pipeline.model(record["key"])
            assert answer["last_event"] == max(time for time, key in EVENTS if key == record["key"])
            if "staleness" in record:
                assert answer["staleness"] == record["staleness"] is not None


async def test_an_adaptive_one_is_the_record_of_the_next_tick(monkeypatch):
    """Its ticks are so far apart that the test's own silences make none."""
    events = [(1000 * time, key) for time, key in EVENTS]
    options = {"horizon": 5000.0, "every": 5000.0, "emit": FIELDS, "alert_rate": 0.01}
    tick = np.ceil(events[-1][0] / 5000) * 5000
    async with Served(None, **options) as served:
        await served.give(events)
        silent_for(tick - events[-1][0], served, monkeypatch)
        answer = served.get("/api/keys/k1")["forecast"]
        await served.give([(tick + 1, "k0")])
    (record,) = (row for row in served.kept.rows if (row["key"], row["time"]) == ("k1", tick))
    assert record["count_q90"] > 0
    assert answer == near(record)


async def test_it_has_the_rows_per_event_of_its_own_model():
    ratios = {"first": 2.0, "second": 5.0}
    fleet = {key: MODEL.model_copy(update={"rows_per_event": n}) for key, n in ratios.items()}
    async with Served(fleet, horizon=2.0, emit=FIELDS) as served:
        await served.give([(1.0, "first"), (2.0, "second")])
        answer = served.get("/api/keys/second")["forecast"]
        served.pipeline.deploy(fleet)  # After it, each key's figure is looked up again.
        served.get("/api/keys/second")
        await served.give([(3.0, "first")])
    found = [row["expected_rows"] / row["expected_count"] for row in (served.kept.rows[-1], answer)]
    assert found == pytest.approx([*ratios.values()])


@pytest.mark.parametrize("learn", ["off", "online"])
async def test_asking_changes_no_record_and_no_state_even_between_rollouts(learn):
    async def outcome(*, asks):
        options = {"emit": FIELDS, "alert_rate": 0.01, "false_alarms": "1/1e9", "gauges": "k0"}
        async with Served(horizon=2.0, learn=learn, forecast="adaptive", **options) as served:
            for first in range(0, len(EVENTS), 300):
                await served.give(EVENTS[first : first + 300])
                for rate in (0.4, 0.6) if first == 300 else ():
                    served.pipeline.deploy(hawkes(rate, [0.5], [3.0]))
                    if asks:
                        assert served.get("/api/keys/k1")["forecast"]["intensity"] >= rate
                paths = "/api/keys/k0", "/api/keys?history=true", "/api/incidents", "/metrics"
                assert {served.fetch(path)[0] for path in paths if asks} <= {200}
        saved = served.run.first.stages.snapshot({}, {})
        # The monitor's clock goes on through the test's own pauses.
        arrays = [pair for keys in saved.keys for pair in keys.arrays.items()]
        return served.kept.rows, {name: a for name, a in arrays if "incidents/" not in name}

    (records, state), (expected, untouched) = await outcome(asks=True), await outcome(asks=False)
    assert records == expected
    np.testing.assert_equal(state, untouched)
    rows = [{"time": time, "key": key} for time, key in EVENTS[:600]]
    options = {"emit": FIELDS, "alert_rate": 0.01, "learn": learn, "forecast": "adaptive"}
    assert records[:600] == await records_of(rows, key="key", horizon=2.0, **options)


async def test_a_key_that_has_had_no_event_since_a_rollout_answers_under_the_new_model(monkeypatch):
    new = hawkes(0.4, [0.5], [3.0])
    async with Served(horizon=2.0) as served:
        await served.give(EVENTS)
        served.pipeline.deploy({"other": MODEL} | dict.fromkeys(["k0", "k1", "k2"], new))
        silent_for(0.25, served, monkeypatch)
        now, key = EVENTS[-1][0] + 0.25, EVENTS[-1][1]
        forecast = served.get(f"/api/keys/{key}")["forecast"]
    ages = now - np.array([time for time, other in EVENTS if other == key])
    assert forecast["intensity"] == pytest.approx(0.4 + 1.5 * np.exp(-3 * ages).sum(), rel=1e-5)
    assert forecast["model_version"] == 2


async def test_dates_are_written_in_utc_and_stand_still_out_of_hours(monkeypatch):
    hours = {"hours": "09:00-17:00", "time_zone": "Europe/Berlin", "horizon": "1min"}
    async with Served(hawkes(0.01, [0.5], [0.1]), **hours) as served:
        await served.give([("2024-03-04T16:59:50", "a")])
        silent_for(3600, served, monkeypatch)
        answer = served.get("/api/keys/a")
    assert answer["last_event"] == answer["history"]["start"][0] == "2024-03-04T15:59:50.000000Z"
    assert answer["forecast"]["time"] == "2024-03-04T16:59:50.000000Z"
    assert answer["forecast"]["intensity"] == pytest.approx(0.01 + 0.05 * np.exp(-1))


async def test_between_bins_it_is_that_of_the_last_bin():
    rows = [{"time": 60.0 * k, "key": "a", "n": 10 + k % 5} for k in range(40)]
    async with Served(None, count="n", keep="n") as served:
        await served.give(rows)
        answer = served.get("/api/keys/a")
    expected = served.kept.rows[-1]["expected_count"]
    assert answer["forecast"]["expected_count"] == pytest.approx(expected)
    assert (answer["model"], answer["staleness"], "n" in answer["forecast"]) == (None, None, False)


async def test_chosen_keys_have_gauges_with_the_same_values(monkeypatch):
    odd = 'a"b\\\n'
    async with Served(gauges=["k1", odd, "absent"], horizon=[1.0, 5.0]) as served:
        await served.give([*EVENTS, (EVENTS[-1][0], odd)])
        silent_for(1, served, monkeypatch)
        samples, forecast = served.samples("streamhawkes_forecast"), served.get("/api/keys/k1")
    assert {sample.labels["key"] for sample in samples} == {"k1", odd}
    gauges = {s.labels["field"]: s.value for s in samples if s.labels["key"] == "k1"}
    assert {"expected_count.1", "expected_count.5", "intensity"} <= gauges.keys()
    assert gauges == {field: forecast["forecast"][field] for field in gauges}


def test_gauges_are_bounded_and_need_a_server():
    with pytest.raises(sh.InputError, match="names 101 keys, and the limit is 100"):
        sh.Pipeline([1.0], MODEL, metrics=0, gauges=map(str, range(101)))
    with pytest.raises(sh.InputError, match="add `serve` or `metrics`"):
        sh.Pipeline([1.0], MODEL, gauges="a")


async def test_a_long_batch_is_waited_for_only_so_long(monkeypatch):
    monkeypatch.setattr(_lanes, "_PATIENCE_SECONDS", 0.01)
    async with Served(gauges="k0") as served:
        await served.give(EVENTS)
        with served.run.first.between_batches(10):
            assert "long batch" in served.get("/api/keys/k0", 503)["error"]
            assert served.get("/api/keys")["total"] == 3
            assert served.samples("streamhawkes_keys")[0].value == 3
        assert served.get("/api/keys/k0")["key"] == "k0"
