"""The webhook and the Alertmanager sink by themselves, against a receiver on loopback."""

import asyncio
import base64
import json
import time
from datetime import datetime

import polars as pl
import pytest
from streamhawkes.adapters.pagers import AlertmanagerSink, WebhookSink, _pager, _receiver

import streamhawkes as sh
from streamhawkes.io import RecordBatch, open_sink

from feeds import until
from receivers import Receiver, batch, line


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(_pager, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(_pager, "_LONGEST_PAUSE", 0.02)
    for name in ("WEBHOOK", "ALERTMANAGER"):
        monkeypatch.delenv(f"STREAMHAWKES_{name}_TOKEN", raising=False)


@pytest.fixture
async def receiver():
    async with Receiver() as receiver:
        yield receiver


def seconds_left(alert):
    return datetime.fromisoformat(alert["endsAt"]).timestamp() - time.time()


async def test_each_line_is_posted_in_order_to_the_url_as_it_was_written(receiver):
    lines = [line("é\r\n1", key='"a"\n<b>'), line("2", key=None), line("é\r\n1", "closed")]
    sink = open_sink(f"http://{receiver.host}/hook?sp=%2Fa%2Fb")
    await sink.write(batch(*lines))
    await sink.close()
    assert receiver.taken == lines
    assert {request.raw_path for request in receiver.requests} == {"/hook?sp=%2Fa%2Fb"}
    names = [request.headers["Idempotency-Key"] for request in receiver.requests]
    assert names == ["%C3%A9%0D%0A1/open", "2/open", "%C3%A9%0D%0A1/closed"]


async def test_only_what_no_fleets_incident_explains_is_paged_and_then_also_closed(receiver):
    paged = [line("early"), line("fleet", key=None), line("early", "closed", part_of="fleet")]
    parts = [line("part", part_of="fleet"), line("part", "closed", part_of="fleet")]
    sink = WebhookSink(f"http://{receiver.host}")
    await sink.write(batch(*paged[:2], *parts, paged[2]))
    await sink.close()
    assert receiver.taken == paged


@pytest.mark.parametrize("status", [None, 302, 401, 429, 503])
async def test_a_receiver_that_fails_holds_up_no_write_and_later_gets_it_all(receiver, status):
    receiver.status, lines = status, [line(str(k)) for k in range(20)]
    sink = WebhookSink(f"http://{receiver.host}")
    for each in lines:
        await sink.write(batch(each))
        await until(lambda: receiver.requests)
    assert sink.backlog == 20
    receiver.status = 200
    await sink.close()
    assert receiver.taken == lines
    assert {request.path for request in receiver.requests} == {"/"}


@pytest.mark.parametrize("scheme", ["http", "alertmanager"])
async def test_a_line_that_is_refused_is_kept_and_holds_up_no_other(receiver, scheme):
    receiver.status = lambda body: 400 if '"bad"' in json.dumps(body) else 200
    sink = open_sink(f"{scheme}://{receiver.host}")
    await sink.write(batch(line("bad"), line("good"), line("bad", "closed")))
    await until(lambda: sink.backlog == 2)
    receiver.status = 200
    await sink.close()
    posts = map(json.dumps, receiver.taken)
    assert [("closed" in post) for post in posts if '"bad"' in post] == [False, True]


async def test_a_full_outbox_waits_for_a_receiver_that_works_and_else_drops_the_oldest(
    receiver, monkeypatch, caplog
):
    monkeypatch.setattr(_pager, "MOST_WAITING", 3)
    sink, lines = WebhookSink(f"http://{receiver.host}"), [line(str(k)) for k in range(15)]
    await sink.write(batch(*lines[:10]))
    await sink.flush()
    receiver.status = 503
    await sink.write(batch(*lines[10:]))
    assert (sink.backlog, sink.lost) == (3, 2)
    assert json.dumps(lines[10]) in caplog.text
    receiver.status = 200
    await sink.close()
    assert receiver.taken == lines[:10] + lines[12:]


async def test_what_is_not_delivered_goes_on_from_the_position(receiver):
    sink = WebhookSink(f"http://{Receiver().host}")
    await sink.write(batch(line("1"), line("2"), line("1", "closed")))
    await sink.flush()
    position = json.loads(json.dumps(await sink.commit()))
    await sink.close()
    sink = WebhookSink(f"http://{receiver.host}")
    sink.resume(position, True)
    await sink.write(batch(closing := line("2", "closed", part_of="fleet")))
    await sink.flush()
    await sink.close()
    assert receiver.taken == [line("1"), line("2"), line("1", "closed"), closing]


@pytest.mark.parametrize("scheme", ["http", "alertmanager"])
@pytest.mark.parametrize("status", ["down", None, 500])
async def test_no_secret_is_in_a_log_an_error_or_a_position(
    receiver, scheme, status, monkeypatch, caplog
):
    caplog.set_level("DEBUG", "streamhawkes")
    monkeypatch.setattr(_pager, "_SECONDS_TO_GIVE_UP", 0.2)
    monkeypatch.setattr(_receiver, "_SECONDS_TO_ANSWER", 0.05)
    receiver.status, host = status, (Receiver() if status == "down" else receiver).host
    sinks = [open_sink(f"{scheme}://SECRET:SECRET@{host}/SECRET?token=SECRET") for _ in "ab"]
    for sink in sinks:
        await sink.write(batch(line("1")))
    position = await sinks[0].commit()
    await sinks[0].close()
    with pytest.raises(sh.StreamHawkesError, match=f"{host} fails .* were not delivered") as error:
        await sinks[1].close()
    assert json.dumps(line("1")) in caplog.text
    assert "SECRET" not in f"{caplog.text} {error.getrepr(style='native')} {position} {sinks}"


async def test_credentials_and_tokens_are_sent(receiver, monkeypatch):
    monkeypatch.setenv("STREAMHAWKES_WEBHOOK_TOKEN", "t0ken\n")
    for credentials in ("me:p%40ss%E2%82%AC@", ""):
        sink = WebhookSink(f"http://{credentials}{receiver.host}")
        await sink.write(batch(line("1")))
        await sink.close()
    sent = [request.headers["Authorization"] for request in receiver.requests]
    assert sent == [f"Basic {base64.b64encode('me:p@ss€'.encode()).decode()}", "Bearer t0ken"]


@pytest.mark.parametrize(
    "url",
    [
        "http://",
        "http://me:SECRET/x@127.0.0.1",
        "http://me:12#SECRET@127.0.0.1",
        "https://127.0.0.1/SECRET x",
        "https://[SECRET",
        "alertmanager://127.0.0.1?resend=SECRET",
        "alertmanager://127.0.0.1?key=SECRET",
        "alertmanager+https://127.0.0.1?SECRET",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(sh.InputError, match=r"webhook|Alertmanager") as error:
        open_sink(url)
    assert "SECRET" not in str(error.value)
    assert error.value.__context__ is None


async def test_records_that_are_no_incidents_are_refused(receiver):
    with pytest.raises(sh.InputError, match="give its URL to `incidents`"):
        await open_sink(f"http://{receiver.host}").write(RecordBatch(frame=pl.DataFrame({"a": 1})))


async def test_an_alert_is_fired_sent_again_and_resolved_under_the_same_labels(receiver):
    sink = open_sink(f"alertmanager://{receiver.host}/am/?team=ops&resend=0.1")
    await sink.write(batch(line("1")))
    await until(lambda: len(receiver.taken) >= 4)
    await sink.write(batch(line("1", "closed")))
    await sink.flush()
    count = len(receiver.taken)
    await asyncio.sleep(0.3)
    await sink.close()
    *firing, resolved = alerts = [alert for (alert,) in receiver.taken]
    assert len(alerts) == count
    labels = {"alertname": "StreamhawkesIncident", "team": "ops", "kind": "drop", "key": "a"}
    assert all(alert["labels"] == labels | {"incident": "1"} for alert in alerts)
    assert len({alert["startsAt"] for alert in alerts}) == 1
    assert firing[0]["endsAt"] < firing[-1]["endsAt"] > resolved["endsAt"]
    assert seconds_left(resolved) < 0
    assert resolved["annotations"]["reason"] == "recovered"
    assert receiver.requests[0].path == "/am/api/v2/alerts"


async def test_an_open_incident_is_fired_again_at_once_after_a_restart(receiver):
    position = None
    for lines in ([line("1")], []):
        sink, before = AlertmanagerSink(f"alertmanager://{receiver.host}"), len(receiver.taken)
        sink.resume(position, True)
        await sink.write(batch(*lines)) if lines else None
        await until(lambda before=before, sink=sink: receiver.taken[before:] and not sink.backlog)
        position = json.loads(json.dumps(await sink.commit()))
        await sink.close()
    assert receiver.taken[0][0]["startsAt"] == receiver.taken[-1][0]["startsAt"]
    assert seconds_left(receiver.taken[-1][0]) > 500


async def test_an_incident_that_came_and_went_in_an_outage_fires_long_enough_to_page(receiver):
    receiver.status = 503
    sink = AlertmanagerSink(f"alertmanager://{receiver.host}")
    an_hour_old = [line("1"), time.time() - 3600, False]
    sink.resume({"format": 1, "pager": {"outbox": [an_hour_old], "open": [an_hour_old]}}, True)
    await sink.write(batch(line("1", "closed")))
    receiver.status = 200
    await until(lambda: not sink.backlog)
    await sink.close()
    ((alert,),) = receiver.taken
    assert 30 < seconds_left(alert) <= 60
    assert alert["annotations"]["status"] == "closed"
